//! Runs the embedded broker. It has a thread of its own, so that its clients cannot delay a line.

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use rmqtt::context::ServerContext;
use rmqtt::hook::{Handler, HookResult, Parameter, ReturnType, Type};
use rmqtt::net::Builder;
use rmqtt::server::MqttServer;
use rmqtt::types::AuthResult;
use tokio::sync::oneshot;

use super::Settings;
use crate::model::Secret;
use crate::util::{critical_task, report_task_failure};

/// This leaves room for a subscriber to be sent every retained message of a large site at once.
const MAX_QUEUED_MESSAGES: usize = 200_000;
const MAX_PACKET_BYTES: u32 = 16 << 20;
const MAX_SESSION_EXPIRY: Duration = Duration::from_secs(2 * 3600);
const MAX_IN_FLIGHT: NonZeroU16 = NonZeroU16::new(128).unwrap();
const RETAINER_CONFIG: &str = r#"
max_payload_size = "16MB"
retained_message_ttl = "0s"
"#;

/// The only user name and password that the broker accepts.
struct Login {
    username: String,
    password: Secret,
}

#[async_trait::async_trait]
impl Handler for Login {
    async fn hook(&self, parameter: &Parameter, _: Option<HookResult>) -> ReturnType {
        let is_valid = match parameter {
            Parameter::ClientAuthenticate(client) => {
                let has_username = client.username().is_some_and(|name| **name == *self.username);
                has_username && client.password().is_some_and(|password| self.password.matches(password))
            }
            _ => false,
        };
        let result = if is_valid { AuthResult::Allow(false, None) } else { AuthResult::BadUsernameOrPassword };
        (false, Some(HookResult::AuthResult(result)))
    }
}

/// Starts the broker for the rest of the process's life, and returns where it listens.
pub async fn start(settings: &Settings) -> Result<SocketAddr, String> {
    let address = settings.embedded_address();
    let password = settings.password.clone().filter(|password| !password.expose().is_empty());
    let login = settings.username.clone().zip(password).map(|(username, password)| Login { username, password });
    let (started, outcome) = oneshot::channel();
    let failed = |reason: String| format!("cannot start the embedded broker on {address}: {reason}");
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| failed(error.to_string()))?;
    const NAME: &str = "the embedded broker";
    let serve = async move {
        match build(address, login).await {
            Ok((server, bound)) => {
                _ = started.send(Ok(bound));
                if let Err(error) = server.run().await {
                    tracing::error!("{NAME} has stopped: {error}");
                    report_task_failure(NAME);
                }
            }
            Err(error) => _ = started.send(Err(error.to_string())),
        }
    };
    let thread = std::thread::Builder::new().name("broker".into()).stack_size(8 << 20);
    thread.spawn(move || runtime.block_on(critical_task(NAME, serve))).map_err(|error| failed(error.to_string()))?;
    let outcome = outcome.await.unwrap_or_else(|_| Err("its thread ended".into()));
    outcome.map_err(|reason| failed(format!("{reason}; stop what is using that port, or choose another")))
}

/// Binds the listener and sets the broker up. Returns it, ready to run, with the address that it has bound.
async fn build(address: SocketAddr, login: Option<Login>) -> rmqtt::Result<(MqttServer, SocketAddr)> {
    let listener = Builder::new()
        .name("fieldbridge")
        .laddr(address)
        .reuseaddr(Some(true))
        .nodelay(true)
        .max_connections(1000)
        .max_mqueue_len(MAX_QUEUED_MESSAGES)
        .max_packet_size(MAX_PACKET_BYTES)
        // Zero turns off rmqtt's defaults: messages expire after 5 minutes, and are sent again after 20 s.
        .message_expiry_interval(Duration::ZERO)
        .message_retry_interval(Duration::ZERO)
        // A session holds its client's queue, so none may outlive its client for ever.
        .max_session_expiry_interval(MAX_SESSION_EXPIRY)
        .max_inflight(MAX_IN_FLIGHT)
        .allow_anonymous(login.is_none())
        .bind()?
        .tcp()?;
    let bound = listener.local_addr()?;
    let context = ServerContext::new()
        .busy_check_enable(false)
        .plugins_config_map_add("rmqtt-retainer", RETAINER_CONFIG)
        .build()
        .await;
    rmqtt_retainer::register(&context, true, true).await?;
    if let Some(login) = login {
        let hooks = context.extends.hook_mgr().register();
        hooks.add(Type::ClientAuthenticate, Box::new(login)).await;
        hooks.start().await;
    }
    Ok((MqttServer::new(context).listener_by_id(listener, bound.port()).build(), bound))
}
