//! Who may ask. The page can switch outputs, so a foreign web site must not be able to use it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Settings, WebState};
use crate::model::{Secret, quoted};

const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'self'; base-uri 'none'; form-action 'none'";
const FORWARDED_HOST: &str = "x-forwarded-host";
/// As Home Assistant's ingress names its user.
const USER_HEADERS: [&str; 2] = ["x-remote-user-name", "x-remote-user-display-name"];

fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// Another's host name can be made to resolve to us, and then passes the browser's same-origin rule.
fn is_own_host(settings: &Settings, host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host();
    let listening = settings.listen.ip();
    // Off loopback a container or a router may map any address to ours, and the token guards that.
    let own_address = |address: IpAddr| address.is_loopback() || !listening.is_loopback();
    let linked = settings.url.as_ref().and_then(|url| url.host_str());
    let mut names = settings.hosts.iter().map(String::as_str).chain(linked).chain(["localhost"]);
    name.trim_matches(['[', ']']).parse().is_ok_and(own_address) || names.any(|known| known.eq_ignore_ascii_case(name))
}

fn has_token(token: &Secret, headers: &HeaderMap) -> bool {
    match text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' ')) {
        Some((scheme, offered)) if scheme.eq_ignore_ascii_case("bearer") => token.matches(offered.as_bytes()),
        Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("basic") => {
            let login = BASE64_STANDARD.decode(encoded).unwrap_or_default();
            login.splitn(2, |byte| *byte == b':').nth(1).is_some_and(|offered| token.matches(offered))
        }
        _ => false,
    }
}

/// Somebody who has been let in.
#[derive(Clone)]
pub struct Client {
    pub may_act: bool,
    /// For the log.
    pub name: String,
}

fn is_from_proxy(settings: &Settings, request: &Request) -> bool {
    settings.trusted_proxy.is_some_and(|proxy| request.extensions().get() == Some(&proxy))
}

fn client(settings: &Settings, request: &Request) -> Option<Client> {
    let (headers, is_trusted) = (request.headers(), is_from_proxy(settings, request));
    let only_looks = settings.view_token.as_ref().is_some_and(|token| has_token(token, headers));
    let is_admitted =
        settings.token.as_ref().map_or(settings.listen.ip().is_loopback(), |token| has_token(token, headers));
    let address = request.extensions().get::<IpAddr>().map(IpAddr::to_string).unwrap_or_default();
    // Only the proxy is believed about who has logged in there.
    let user = USER_HEADERS.iter().find_map(|name| headers.get(*name)).filter(|_| is_trusted);
    let name = user
        .map_or(address.clone(), |user| format!("{} at {address}", quoted(&String::from_utf8_lossy(user.as_bytes()))));
    (only_looks || is_trusted || is_admitted).then_some(Client { may_act: !only_looks, name })
}

/// A proxy may put its own `Host` in place of the browser's, and then passes that on in another header.
fn is_own_origin(settings: &Settings, headers: &HeaderMap, origin: &str) -> bool {
    let mut hosts = [header::HOST.as_str(), FORWARDED_HOST].into_iter().filter_map(|name| text(headers, name));
    settings.url.as_ref().is_some_and(|url| url.origin().ascii_serialization() == origin)
        || origin.split_once("://").is_some_and(|(_, own)| hosts.any(|host| host == own))
}

fn refusal(settings: &Settings, request: &Request) -> Option<Response> {
    let headers = request.headers();
    let is_trusted = is_from_proxy(settings, request);
    let host = text(headers, header::HOST).unwrap_or_default();
    let origin = text(headers, header::ORIGIN);
    let foreign_origin = origin.is_some_and(|origin| !is_own_origin(settings, headers, origin));
    let cross_site =
        request.method() != Method::GET && text(headers, "sec-fetch-site").is_some_and(|web| web != "same-origin");
    let forwarded = text(headers, FORWARDED_HOST).filter(|name| origin.is_some_and(|origin| origin.ends_with(name)));
    if !is_trusted && ![host].into_iter().chain(forwarded).all(|host| is_own_host(settings, host)) {
        return Some(
            (StatusCode::FORBIDDEN, "This host name is not the bridge's. If it is, add it to `web.hosts`.\n")
                .into_response(),
        );
    }
    if foreign_origin || cross_site {
        let advice = "Requests from other web sites are refused. Behind a proxy, set `web.url`.\n";
        return Some((StatusCode::FORBIDDEN, advice).into_response());
    }
    let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="fieldbridge", charset="UTF-8""#)];
    let advice = "Give `web.token` as the password with any user name, or as a bearer token.\n";
    match client(settings, request) {
        None => Some((StatusCode::UNAUTHORIZED, challenge, advice).into_response()),
        Some(Client { may_act: false, .. }) if ![Method::GET, Method::HEAD].contains(request.method()) => {
            Some((StatusCode::FORBIDDEN, "This token can only look.\n").into_response())
        }
        Some(_) => None,
    }
}

pub async fn admit(State(web): State<Arc<WebState>>, mut request: Request, next: Next) -> Response {
    let mut response = match refusal(&web.settings, &request) {
        // Closing keeps a stranger from holding one of the few connections.
        Some(refusal) => ([(header::CONNECTION, "close")], refusal).into_response(),
        None => {
            if let Some(client) = client(&web.settings, &request) {
                request.extensions_mut().insert(client);
            }
            next.run(request).await
        }
    };
    let protections = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(protections.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_trusted_proxy_needs_no_token_and_even_it_passes_on_no_other_site() {
        let config = crate::test_support::config(b"devices: {}\nweb: {listen: '0.0.0.0:80', trusted_proxy: 192.0.2.2}");
        let settings = config.unwrap().web.unwrap();
        for (peer, host, origin, refused) in [
            ("192.0.2.2", "home.example", "https://home.example", None),
            ("192.0.2.2", "home.example", "https://other.example", Some(403)),
            ("192.0.2.3", "192.0.2.1", "http://192.0.2.1", Some(401)),
            ("127.0.0.1", "localhost", "http://localhost", Some(401)),
        ] {
            let request = Request::post("/").header("host", host).header("origin", origin);
            let request = request.extension(peer.parse::<IpAddr>().unwrap()).body(Default::default()).unwrap();
            assert_eq!(refusal(&settings, &request).map(|it| it.status().as_u16()), refused, "{peer} {origin}");
        }
        assert!(
            crate::test_support::config(b"devices: {}\nweb: {listen: '127.0.0.1:80', trusted_proxy: 127.0.0.1}")
                .is_err()
        );
    }

    #[test]
    fn only_the_trusted_proxy_can_name_a_user() {
        let config =
            crate::test_support::config(b"devices: {}\nweb: {listen: '127.0.0.1:80', trusted_proxy: 192.0.2.2}");
        let settings = config.unwrap().web.unwrap();
        for (peer, name) in [("192.0.2.2", "`anna` at 192.0.2.2"), ("127.0.0.1", "127.0.0.1")] {
            let request =
                Request::post("/").header("x-remote-user-name", "anna").extension(peer.parse::<IpAddr>().unwrap());
            assert_eq!(client(&settings, &request.body(Default::default()).unwrap()).unwrap().name, name);
        }
    }
}
