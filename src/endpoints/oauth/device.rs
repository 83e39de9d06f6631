//! Sign-in from a terminal: where it asks, and the page on which its user answers.

use std::time::Duration;

use http::StatusCode;
use serde_json::json;

use crate::admission::Restrictions;
use crate::attempt_limits::{AuthnError, Limit};
use crate::endpoints::request::EndpointRequest;
use crate::endpoints::step_up::StepUp;
use crate::endpoints::tokens;
use crate::grants::authorization_server::{CLI_CLIENT_ID, POLL_INTERVAL, UserCode};
use crate::grants::{CodeBinding, Kind, NewGrant};
use crate::humanize::{duration_in_words, time_ago};
use crate::pages;
use crate::pages::grants::{DeviceAnswered, DeviceApproval, DeviceCode};
use crate::request::{Fault, Reply, client_text, with_query};
use crate::session::Device;
use crate::telemetry::SecurityEvent;

const PAGE: &str = "device";
const UNKNOWN: &str = "That code is wrong, used or expired. Check it, or run the command again.";

/// RFC 8628 §3.1.
pub async fn begin(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (services, info) = (request.services, request.info);
    if request.param("client_id") != CLI_CLIENT_ID {
        return Err(Fault::oauth("invalid_client", format!("client_id must be {CLI_CLIENT_ID}.")));
    }
    if request.has_param("resource") {
        return Err(Fault::oauth(
            "invalid_target",
            "A terminal signs in to the whole site. Leave resource out.",
        ));
    }
    services.limiter.charge(&Limit::device_requests(info.client), info, None).await?;
    let device = Device::new(&request.head.headers, info.client);
    let (user_code, device_code, lifetime) =
        services.authorization_server()?.devices.begin(device).await?;
    let (page, user_code) = (request.config().endpoint_url(PAGE), user_code.to_string());
    let answer = json!({
        "device_code": device_code.expose(),
        "user_code": user_code,
        "verification_uri": page,
        "verification_uri_complete": with_query(&page, &[("user_code", &user_code)]),
        "expires_in": lifetime.as_secs(),
        "interval": POLL_INTERVAL.as_secs(),
    });
    Ok(pages::json(StatusCode::OK, &answer))
}

/// `device?user_code=`.
pub async fn page(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    if request.is_post() {
        return answer(request).await;
    }
    if let StepUp::Needed(sign_in_first) = tokens::step_up_for_tokens(request).await? {
        return Ok(sign_in_first);
    }
    let Some(typed) = request.params.get("user_code") else {
        return Ok(request.page(StatusCode::OK, &DeviceCode { code: "", error: None }));
    };
    let (server, session, info) =
        (request.services.authorization_server()?, request.signed_in()?, request.info);
    let look_up = async {
        let code = UserCode::parse(typed).ok_or(AuthnError::Rejected)?;
        let asked = server.devices.pending(&code).await?.ok_or(AuthnError::Rejected)?;
        Ok((code, asked))
    };
    let limits = [Limit::user_codes(session.user()), Limit::attempts_from(info.client)];
    let (code, asked) = match request
        .services
        .limiter
        .count_rejection(&limits, info, Some(session.user()), look_up)
        .await
    {
        Ok(found) => found,
        Err(AuthnError::Fault(fault)) => return Err(fault),
        Err(AuthnError::Rejected) => {
            SecurityEvent::WRONG_DEVICE_CODE.log(info, Some(session.user()));
            return Ok(request
                .page(StatusCode::BAD_REQUEST, &DeviceCode { code: typed, error: Some(UNKNOWN) }));
        }
    };
    let page = DeviceApproval {
        code: code.to_string(),
        url: request.config().issuer(),
        who: session.identity().label(),
        program: asked.device.browser(),
        address: client_text(asked.device.address),
        is_elsewhere: asked.device.address != info.client,
        asked: time_ago(request.services.clock.now().since(asked.asked_at)),
        lifetime: duration_in_words(request.config().grant_lifetime()),
        form: server.seal_form(PAGE, session, &code),
    };
    Ok(request.page(StatusCode::OK, &page))
}

async fn answer(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (server, session) = (request.services.authorization_server()?, request.signed_in()?);
    let code: UserCode = server.open_form(PAGE, session, request.param("form"))?;
    let too_late = || request.form_page(&DeviceCode { code: "", error: Some(UNKNOWN) });
    let Some(asked) = server.devices.pending(&code).await? else { return Ok(too_late()) };
    if request.param("action") != "approve" {
        let was_waiting = server.devices.answer(&code, None).await?;
        return Ok(if was_waiting {
            request.page(StatusCode::OK, &DeviceAnswered { is_approved: false })
        } else {
            too_late()
        });
    }
    let new = NewGrant {
        kind: Kind::Device,
        name: format!("{}, from {}", asked.device.browser(), client_text(asked.device.address)),
        restrictions: Restrictions::default(),
        lifetime: Duration::MAX,
        code: Some(CodeBinding {
            client_id: CLI_CLIENT_ID.into(),
            redirect_uri: None,
            challenge: None,
            until: asked.until,
        }),
    };
    let (grant, grant_code) = tokens::create(request, new).await?;
    if !server.devices.answer(&code, Some(grant_code)).await? {
        server.grants.revoke(&grant.id).await?;
        return Ok(too_late());
    }
    Ok(request.page(StatusCode::OK, &DeviceAnswered { is_approved: true }))
}
