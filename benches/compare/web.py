"""Single requests on loopback, and enough of a browser to sign in."""

import http.client
import json
import re
import ssl
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import parse_qs, urlencode, urljoin, urlsplit

from processes import BenchmarkError

HOST = "127.0.0.1"
# Another name for the same address. It is only ever sent in the Host header.
SECOND_HOST = "second.localhost"
SUBJECT = "ana"


@dataclass(frozen=True)
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def fetch(
    url: str, headers: Mapping[str, str] | None = None, form: Mapping[str, str] | None = None
) -> Answer:
    parts = urlsplit(url)
    if parts.hostname not in (HOST, SECOND_HOST):
        raise BenchmarkError(f"{url} is not on loopback")
    connection = http.client.HTTPConnection(HOST, parts.port, timeout=30)
    if parts.scheme == "https":
        # The certificate is self-signed, and made for this run.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        connection = http.client.HTTPSConnection(HOST, parts.port, timeout=30, context=context)
    target = parts._replace(scheme="", netloc="").geturl()
    sent = {"Host": parts.netloc, **(headers or {})}
    with closing(connection):
        if form is None:
            connection.request("GET", target, headers=sent)
        else:
            sent["Content-Type"] = "application/x-www-form-urlencoded"
            connection.request("POST", target, urlencode(form), sent)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


def sign_in(url: str, issuer: str) -> dict[str, str]:
    """Opens a page, signs in at the provider, and returns the header that proves it."""
    jars: dict[str | None, dict[str, str]] = {}
    for _ in range(10):
        jar = jars.setdefault(urlsplit(url).hostname, {})
        cookies = {"Cookie": "; ".join(map("=".join, jar.items()))} if jar else {}
        if url.startswith(f"{issuer}/"):
            answer = fetch(url, form={"sub": SUBJECT})
        else:
            answer = fetch(url, {"Accept": "text/html", "Sec-Fetch-Mode": "navigate", **cookies})
            if answer.status == 200:
                return cookies
            _keep_cookies(answer, jar)
        if "Location" not in answer.headers:
            raise BenchmarkError(f"signing in ended with {answer.status} at {url}")
        url = urljoin(url, answer.headers["Location"])
    raise BenchmarkError(f"signing in goes in circles, through {url}")


def _keep_cookies(answer: Answer, jar: dict[str, str]) -> None:
    for line in answer.headers.get_all("Set-Cookie", []):
        pair, _, attributes = line.partition(";")
        name, _, value = pair.partition("=")
        if not value or "max-age=0" in attributes.lower() or " 1970 " in attributes:
            jar.pop(name, None)
        else:
            jar[name] = value


def personal_token(origin: str, session: dict[str, str]) -> dict[str, str]:
    """The header for a token that the user of this session has made."""
    page = f"{origin}/_auth/account/tokens"
    sealed = re.findall(r'name="form" value="([^"]*)"', fetch(page, session).body.decode())
    form = {"form": "".join(sealed), "name": "benchmark", "lifetime": "86400"}
    token = re.search(r"dwt_[\w-]+", fetch(page, session, form).body.decode())
    if not token:
        raise BenchmarkError("no personal token was made")
    return {"Authorization": f"Bearer {token[0]}"}


def bearer_token(issuer: str, audience: str) -> dict[str, str]:
    """The header for a JWT that the provider signed for this audience."""
    client = {"client_id": audience, "redirect_uri": f"http://{HOST}/unused"}
    query = urlencode({**client, "response_type": "code", "scope": "openid email profile"})
    back = fetch(f"{issuer}/oauth2/authorize?{query}", form={"sub": SUBJECT}).headers["Location"]
    grant = {"grant_type": "authorization_code", "code": parse_qs(urlsplit(back).query)["code"][0]}
    tokens = fetch(f"{issuer}/oauth2/token", form={**client, **grant, "client_secret": "any"})
    # This provider's access tokens are opaque, so its ID token stands in for one.
    return {"Authorization": f"Bearer {json.loads(tokens.body)['id_token']}"}
