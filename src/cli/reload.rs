//! `fieldbridge reload` asks the running bridge to read its configuration file again.

use super::{ConfigFile, Failure, print_line};
use crate::daemon::socket::{Address, Reply, Request, RequestError, send_request};

pub async fn main(file: &ConfigFile) -> Result<(), Failure> {
    match send_request(&Address::of_config_file(&file.path), &Request::Reload, print_line).await {
        Ok(Reply::Reload(result)) => {
            print_line(result.map_err(Failure::usage)?);
            Ok(())
        }
        Err(RequestError::NotRunning) => {
            let name = file.path.display();
            Err(format!("no bridge on this machine was started with {name}; name its file with -c").into())
        }
        Err(RequestError::PermissionDenied) => {
            Err(Failure::usage("only root and the bridge's own user may reload it; use sudo"))
        }
        _ => Err("the bridge did not say how the reload went; see its log".to_owned().into()),
    }
}
