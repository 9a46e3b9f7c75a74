import shutil
import ssl
import subprocess

import pytest

from tests.processes import command, service

ROUNDS = "/v1/cells/default/rounds"
TOKENS = {"BSCONTROL_TOKEN": "full-secret", "BSCONTROL_READ_TOKEN": "read-secret"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with service(tmp_path_factory.mktemp("guarded"), env=TOKENS) as process:
        yield process


@pytest.mark.parametrize(
    ("token", "reading", "changing"),
    [(None, 401, 401), ("wrong", 401, 401), ("read-secret", 200, 403), ("full-secret", 200, 200)],
)
def test_tokens(guarded, token, reading, changing):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    for url in (ROUNDS, "/metrics", "/%761/cells"):
        assert guarded.http.get(url, headers=headers).status_code == reading
    assert guarded.http.post(ROUNDS, headers=headers).status_code == changing
    assert "secret" not in "".join(guarded.lines)


@pytest.mark.parametrize("url", ["/healthz", "/readyz", "/", "/docs", "/openapi.json"])
def test_probes_and_pages_need_no_token(guarded, url):
    assert guarded.http.get(url).status_code == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.example:8000", "Origin": "http://rebound.example:8000"},
        {"Host": "127.0.0.1.rebound.example"},
    ],
    ids=str,
)
def test_a_page_of_another_origin_cannot_retune_the_array(http, headers):
    before = http.get(ROUNDS).json()
    answer = http.post(ROUNDS, headers=headers)
    assert answer.status_code == 403
    assert "access-control-allow-origin" not in answer.headers
    assert http.get(ROUNDS).json() == before


@pytest.mark.parametrize("host", ["localhost:8000", "127.0.0.1:9", "[::1]:8000"])
def test_the_services_own_page_can(http, host):
    headers = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
    assert http.post(ROUNDS, headers=headers).status_code == 200


def test_listening_beyond_loopback_needs_a_token_or_an_opt_out(tmp_path):
    refused = command("serve", "--host", "0.0.0.0", "--port", 0, "--data-dir", tmp_path)
    assert refused.returncode == 1
    assert "BSCONTROL_TOKEN" in refused.stderr
    assert "--allow-unauthenticated" in refused.stderr


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_tls(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -days 1"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*request.split(), *names, "-out", cert, "-keyout", key], check=True)
    config = 'tls_cert = "cert.pem"\ntls_key = "key.pem"'
    trust = {"verify": ssl.create_default_context(cafile=cert)}
    with service(tmp_path, config, client=trust) as running:
        assert running.url.startswith("https://")
        assert running.http.post(ROUNDS).json()["status"] == "ok"
