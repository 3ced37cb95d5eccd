"""Logins, certificates, proxies and WebDAV. No test here lets a library look for a cloud identity."""

import json
import subprocess
from base64 import b64encode

import pytest

from benchmarks import servers
from buildcache import Cache
from buildcache.cache import session_of
from buildcache.remote.stores.bucket import Bucket
from buildcache.remote.stores.opening import open_store
from buildcache.remote.stores.web import Web
from tests.support import KEY, SAMPLE, cli, key, need_programs, python, read, write
from tests.support.web import serving

KEY_ID, SECRET = servers.S3_LOGIN.values()


@pytest.fixture
def shares(machine, publish, fresh):
    def check(url):
        publish(url, KEY, SAMPLE)
        result = machine(url).restore_artifacts(KEY, target := fresh())
        assert result, result.reason
        assert read(target) == SAMPLE

    return check


@pytest.mark.parametrize(
    "host",
    [
        "b.s3.us-east-1.amazonaws.com",
        "s3.eu-west-1.amazonaws.com/b",
        "a.r2.cloudflarestorage.com/b",
        "a.blob.core.windows.net/c",
    ],
)
def test_an_https_remote_is_plain_http_whatever_its_host(host):
    """Opening a store makes no request."""
    settings = session_of(Cache(remote=f"https://{host}/path")).settings
    assert type(open_store(settings, 1, writing=False)) is Web


@pytest.fixture
def aws(s3, tmp_path, monkeypatch):
    """Writes the shared files in place of the login in the environment."""
    pytest.importorskip("botocore")
    for name in servers.S3_LOGIN:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")

    def write(credentials="", config="", profile=None):
        for variable, text in (("AWS_SHARED_CREDENTIALS_FILE", credentials), ("AWS_CONFIG_FILE", config)):
            (tmp_path / variable).write_text(text)
            monkeypatch.setenv(variable, str(tmp_path / variable))
        if profile:
            monkeypatch.setenv("AWS_PROFILE", profile)

    return write


@pytest.mark.parametrize("profile", [None, "work"])
def test_the_credentials_file_is_a_login(aws, s3, shares, profile):
    login = f"aws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n"
    aws(credentials=f"[{profile or 'default'}]\n{login}", profile=profile)
    shares(s3)


def test_so_is_a_credential_process_and_the_profile_may_name_the_endpoint(
    aws, s3, seaweed, shares, tmp_path, monkeypatch
):
    (tmp_path / "login").write_text(
        json.dumps({"Version": 1, "AccessKeyId": KEY_ID, "SecretAccessKey": SECRET})
    )
    monkeypatch.delenv("AWS_ENDPOINT")
    aws(config=f"[default]\ncredential_process = cat {tmp_path}/login\nendpoint_url = {seaweed.url}\n")
    shares(s3)


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ("[profile other]\n", "no such profile"),
        (
            "[profile work]\ncredential_process = sh -c 'echo hunter2 >&2; exit 1'\n",
            "credential_process failed",
        ),
        ("[profile work]\nregion = eu-west-1\n", "has no credentials"),
    ],
)
def test_a_profile_that_gives_no_login_is_named(aws, s3, machine, config, named):
    aws(config=config, profile="work")
    reason = machine(s3).restore_value(KEY).reason
    assert named in reason and "hunter2" not in reason


def test_botocore_is_loaded_only_for_a_profile_and_its_extra_is_named(s3, monkeypatch):
    code = "import sys, buildcache; sys.modules['botocore'] = None\n"
    code += f"print(buildcache.Cache(remote='{s3}').restore_value('{KEY}').reason)"
    assert "extra" not in python(code).stdout
    for name in servers.S3_LOGIN:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "work")
    assert "buildcache-engine[aws]" in python(code).stdout


def test_googles_external_account_is_refused_by_name(tmp_path, machine, monkeypatch):
    monkeypatch.setattr(Bucket, "_open", None)
    (tmp_path / "google.json").write_text('{"type": "external_account"}')
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "google.json"))
    assert "'external_account'" in machine("gs://bucket").restore_value(KEY).reason


def test_a_login_in_an_http_url_is_sent_and_never_shown(tmp_path, shares):
    need_programs("nginx")
    guard = f'if ($http_authorization != "Basic {b64encode(b"ci:p@ss/word").decode()}") {{ return 401; }}'
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", extra=guard) as server:
        shares(server.url.replace("//", "//ci:p%40ss%2Fword@"))
        wrong = server.url.replace("//", "//ci:hunter2@")
        refused = cli("pull", KEY, "--remote", wrong, "--json", status=3)
        assert "refused the login" in refused.stderr
        assert "hunter2" not in refused.stdout + refused.stderr + repr(Cache(remote=wrong))


@pytest.fixture
def tls(tmp_path):
    """nginx, with a certificate from the private authority in `ca.pem`."""
    need_programs("nginx", "openssl")
    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    for command in (
        f"{new} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"{new} -subj /CN=server -keyout key.pem -out own.pem -CA ca.pem -CAkey ca.key {leaf}",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    both = tmp_path / "both.pem"
    both.write_text((tmp_path / "own.pem").read_text() + (tmp_path / "key.pem").read_text())
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", certificate=both) as server:
        yield server


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
def test_a_private_authority_is_named_as_the_fault_until_it_is_trusted(
    tls, machine, shares, tmp_path, monkeypatch, variable
):
    assert "certificate that is not trusted" in machine(tls.url).restore_value(KEY).reason
    monkeypatch.setenv(variable, str(tmp_path / "ca.pem"))
    shares(tls.url)
    assert "for another name" in machine(tls.url.replace("127.0.0.1", "localhost")).restore_value(KEY).reason


def test_s3_takes_its_authority_from_aws_ca_bundle(tls, shares, tmp_path, monkeypatch, machine):
    for name, value in (
        servers.S3_LOGIN | {"AWS_ENDPOINT": tls.url, "AWS_CA_BUNDLE": f"{tmp_path}/ca.pem"}
    ).items():
        monkeypatch.setenv(name, value)
    assert "does not have it" in machine("s3://bucket").prefetch([KEY]).missed[KEY]


def test_plain_http_needs_no_certificates(http, tls, publish, tmp_path, monkeypatch):
    publish(http, KEY, SAMPLE)
    (tmp_path / "none").mkdir()
    for name in ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "none"))
    cli("pull", KEY, "--remote", http)
    assert "ca-certificates" in cli("pull", key(2), "--remote", tls.url, status=3).stderr


@pytest.mark.parametrize(
    ("status", "code", "named"),
    [
        (400, "ExpiredToken", "token that has expired"),
        (400, "AuthorizationHeaderMalformed", "set AWS_REGION"),
        (301, "PermanentRedirect", "set AWS_REGION"),
        (403, "RequestTimeTooSkewed", "clock is wrong"),
    ],
)
def test_s3s_errors_are_named_and_a_correction_is_tried_at_once(s3, monkeypatch, status, code, named):
    seen = []

    def answer(request):
        seen.append(request.path)
        request.reply(status, f"<Error><Code>{code}</Code><Token>hunter2</Token></Error>".encode())

    with serving(answer) as url:
        monkeypatch.setenv("AWS_ENDPOINT", url)
        reason = Cache(remote=s3).restore_value(KEY).reason
        assert named in reason and "hunter2" not in reason
        seen.clear()
        assert not Cache(remote=s3).restore_value(KEY) and not seen
        monkeypatch.setenv("AWS_REGION", "eu-west-1")
        assert not Cache(remote=s3).restore_value(KEY) and seen


def test_obstores_own_proxy_variable_applies_and_a_dead_proxy_is_named(s3, seaweed, machine, monkeypatch):
    seen = []
    with serving(lambda request: (seen.append(request.path), request.reply(404))) as proxy:
        monkeypatch.setenv("AWS_PROXY_URL", proxy)
        assert not machine(s3).restore_value(KEY) and seen[0].startswith(seaweed.url)
    monkeypatch.setenv("AWS_PROXY_URL", f"http://127.0.0.1:{servers.free_ports(1)[0]}")
    assert "proxy in AWS_PROXY_URL" in machine(s3).restore_value(KEY).reason


def test_a_first_push_to_webdav_makes_its_folders(tmp_path, machine, put):
    need_programs("wsgidav")
    with servers.wsgidav(tmp_path / "dav") as server:
        (tmp_path / "dav/team/cache").mkdir(parents=True)
        ci, keys = machine(f"{server.url}/team/cache"), [key(number) for number in range(40)]
        for each in keys:
            put(ci, each, {"a": each.encode()})
        pushed = ci.push()
        assert (pushed.entries, pushed.missed, pushed.error) == (40, {}, None)
        assert machine(f"{server.url}/team/cache").prefetch(keys).entries == 40


def test_a_static_server_over_a_root_serves_its_pools(tmp_path, machine):
    need_programs("nginx")
    with Cache(tmp_path / "www") as origin:
        origin.pool("models").add("weights", write(tmp_path, {"weights": b"numbers"}) / "weights")
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", writable=False) as server:
        assert machine(server.url).pool("models").path("weights").read_bytes() == b"numbers"
