//! `$batch`: many requests in one call.

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;

use super::errors;
use super::odata::{Api, Request};
use crate::engines::http::Reply;
use crate::engines::{EngineError, Result};

/// No part can hold it at the start of a line: links are escaped, and JSON has no line breaks.
const BOUNDARY: &str = "batch_flowgrant";
/// Dataverse takes 1,000, but would not finish so many within the time that a call may take.
const MAX_WRITES: usize = 50;

/// The answer to each link, or `None` where its row is gone.
pub async fn get_all<T: DeserializeOwned>(api: &Api, links: Vec<String>, at_once: usize) -> Result<Vec<Option<T>>> {
    // A flow that was never published must not pass for gone.
    let request = |link| Request { with_drafts: true, ..Request::get(link).unless_gone() };
    let requests: Vec<Request> = links.into_iter().map(request).collect();
    let mut answers = Vec::new();
    for part in requests.chunks(at_once) {
        for (request, reply) in part.iter().zip(exchange(api, part).await?) {
            answers.push(request.outcome(reply)?.map(Reply::json).transpose()?);
        }
    }
    Ok(answers)
}

/// Tries every request, and returns the first failure.
pub async fn write_all(api: &Api, requests: Vec<Request>) -> Result<()> {
    let mut result = Ok(());
    for part in requests.chunks(MAX_WRITES) {
        for (request, reply) in part.iter().zip(exchange(api, part).await?) {
            match request.outcome(reply) {
                Err(throttled @ EngineError::Throttled(_)) => return Err(throttled),
                outcome => result = result.and(outcome.map(drop)),
            }
        }
    }
    result
}

/// Sends `giving` only once all of `taking` has succeeded. Within each half, one refusal does not stop the rest.
pub async fn take_then_give(api: &Api, taking: Vec<Request>, giving: Vec<Request>) -> Result<()> {
    write_all(api, taking).await?;
    write_all(api, giving).await
}

/// One reply for each request.
async fn exchange(api: &Api, requests: &[Request]) -> Result<Vec<Reply>> {
    let call = match requests {
        [alone] => api.build(alone)?,
        _ => api
            .build(&Request { method: Method::POST, ..Request::get("$batch".to_owned()) })?
            .header("Content-Type", format!("multipart/mixed; boundary={BOUNDARY}"))
            .header("Prefer", "odata.continue-on-error")
            .body(encode(&api.base, requests)),
    };
    // Dataverse counts each part of a batch as a request, and `build` has counted one.
    api.daily.spend(u32::try_from(requests.len().saturating_sub(1)).unwrap_or(u32::MAX));
    let only_reads = requests.iter().all(|request| request.method == Method::GET);
    let reply = if only_reads { api.http.read(call).await? } else { api.http.write(call).await? };
    if requests.len() == 1 {
        return Ok(vec![reply]);
    }
    // A batch that Dataverse cannot parse succeeds and runs nothing, so the parts are counted.
    let Some(mut parts) = decode(&reply).filter(|parts| parts.len() == requests.len()) else {
        errors::check(reply)?;
        return Err(EngineError::unavailable("the reply to a batch does not answer each of its requests"));
    };
    for (part, request) in parts.iter_mut().zip(requests) {
        part.call = format!("{} {}", request.method, request.link.split('?').next().unwrap_or_default());
    }
    Ok(parts)
}

fn encode(base: &str, requests: &[Request]) -> String {
    let mut lines = Vec::new();
    for request in requests {
        lines.push(format!("--{BOUNDARY}\r\nContent-Type: application/http\r\nContent-Transfer-Encoding: binary\r\n"));
        lines.push(format!("{} {base}{} HTTP/1.1", request.method, request.link));
        lines.extend(request.headers().into_iter().map(|(name, value)| format!("{name}: {value}")));
        lines.push(match &request.body {
            Some(body) => format!("Content-Type: application/json\r\n\r\n{body}"),
            None => "\r\n".to_owned(),
        });
    }
    lines.push(format!("--{BOUNDARY}--\r\n"));
    lines.join("\r\n")
}

/// `None` unless it is a whole multipart reply.
fn decode(reply: &Reply) -> Option<Vec<Reply>> {
    let boundary = reply.header("content-type")?.split(';').find_map(|it| it.trim().strip_prefix("boundary="))?;
    let delimiter = format!("\r\n--{}", boundary.trim_matches('"'));
    let text = format!("\r\n{}", std::str::from_utf8(&reply.body).ok()?);
    let (parts, _) = text.rsplit_once(&format!("{delimiter}--"))?;
    parts.split(&delimiter).skip(1).map(decode_part).collect()
}

/// Decodes `body` as the reply to a batch, for the fuzz target.
#[cfg(feature = "internals")]
pub fn check_batch_reply(body: &[u8]) {
    let content_type = (reqwest::header::CONTENT_TYPE, HeaderValue::from_static("multipart/mixed; boundary=b"));
    let headers = HeaderMap::from_iter([content_type]);
    let reply = Reply { status: StatusCode::OK, headers, body: body.into(), call: String::new() };
    decode(&reply).into_iter().flatten().for_each(|part| _ = errors::check(part));
}

fn decode_part(part: &str) -> Option<Reply> {
    let (_, message) = part.split_once("\r\n\r\n")?;
    let (head, body) = message.split_once("\r\n\r\n").unwrap_or((message, ""));
    let mut lines = head.lines();
    let status = StatusCode::from_bytes(lines.next()?.strip_prefix("HTTP/1.1 ")?.get(..3)?.as_bytes()).ok()?;
    let header = |line: &str| {
        let (name, value) = line.split_once(':')?;
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value.trim()).ok()?))
    };
    let headers: HeaderMap = lines.filter_map(header).collect();
    Some(Reply { status, headers, body: body.into(), call: String::new() })
}
