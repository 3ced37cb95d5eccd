"""Logins, certificates, proxies and WebDAV. No test here lets a library look for a cloud identity."""

import hashlib
import json
import os
import socket
import subprocess
from base64 import b64encode

import pytest

from benchmarks import servers
from buildcache import Cache, RemoteError
from buildcache.cache import session_of
from buildcache.remote import waiting
from buildcache.remote.stores import logins, proxies
from buildcache.remote.stores.bucket import Bucket
from buildcache.remote.stores.http_store import HttpStore
from buildcache.remote.stores.opening import open_store
from tests.support import KEY, SAMPLE, WINDOWS, cli, key, need_posix, need_programs, python, read, write
from tests.support.web import keeping, serving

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
    assert type(open_store(settings, 1, writing=False)) is HttpStore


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
    show = "cmd /c type" if WINDOWS else "cat"
    aws(config=f"[default]\ncredential_process = {show} {tmp_path / 'login'}\nendpoint_url = {seaweed.url}\n")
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
        ("[profile work]\nrole_arn = r\nsource_profile = work\nmfa_serial = m\n", "MFA code"),
        (
            "[profile work]\ncredential_process = /absent/program\n",
            "failed" if WINDOWS else "/absent/program",
        ),
    ],
)
def test_a_profile_that_gives_no_login_is_named(aws, s3, machine, config, named):
    aws(config=config, profile="work")
    reason = machine(s3).restore_value(KEY).reason
    assert named in reason and "hunter2" not in reason


@pytest.mark.parametrize("login", ["role", "hanging program", "slowly failing program"])
def test_a_slow_login_is_waited_for_once_and_only_up_to_the_limit(aws, s3, monkeypatch, caplog, login):
    if login != "role":
        need_posix("sleep and sh")
    monkeypatch.setattr(waiting, "LIMIT", 1.5)
    monkeypatch.setattr("buildcache.remote.connection._SLOW_FAILURE", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        sts = f"endpoint_url = http://127.0.0.1:{port}\nregion = eu-west-1\nmax_attempts = 1"
        config = {
            "role": "role_arn = arn:aws:iam::000000000000:role/ci\nsource_profile = default",
            "hanging program": "credential_process = sleep 5",
            "slowly failing program": "credential_process = sh -c 'sleep 0.1; exit 1'",
        }[login]
        keys = f"[default]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n"
        aws(credentials=keys, config=f"[profile work]\n{sts}\n{config}\n", profile="work")
        with Cache(remote=s3, remote_write=True) as cache:
            reason = cache.restore_value(KEY).reason
            assert "leaving it alone" in reason and ("logging in took over" in reason or "failing" in login)
            monkeypatch.setattr("buildcache.remote.connection.open_store", None)
            assert cache.store_value(KEY, b"v") and not Cache(remote=s3).restore_value(key(2))
    assert len(caplog.messages) == 1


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


def test_gclouds_own_file_is_a_login_unless_a_variable_names_another(tmp_path, monkeypatch):
    """It makes no request."""

    def chosen(**options):
        settings = session_of(Cache(remote="gs://bucket", **options)).settings
        return Bucket(settings, 1)._options.get("application_credentials")

    monkeypatch.delenv("CLOUDSDK_CONFIG")
    monkeypatch.setenv(*(("APPDATA", f"{tmp_path}/.config") if WINDOWS else ("HOME", str(tmp_path))))
    with pytest.raises(RemoteError, match="gcloud auth application-default login"):
        chosen()
    name, login = "application_default_credentials.json", b'{"type": "authorized_user"}'
    write(tmp_path, {f".config/gcloud/{name}": login, f"moved/{name}": login})
    assert chosen() == f"{tmp_path}/.config/gcloud/{name}" and chosen(remote_auth="anonymous") is None
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(tmp_path / "moved"))
    assert chosen() == f"{tmp_path / 'moved'}/{name}"
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", chosen())
    assert chosen() is None


@pytest.mark.parametrize(
    "text",
    [
        rb"machine 127.0.0.1 login corp\ci password it's#1",
        rb'machine 127.0.0.1 login ci password "two \"words\"\t\\"',
        b"# machine 127.0.0.1 login no\nmachine 127.0.0.1\r\n port 8\r\n login ci\r\n password \xe9",
        b"machine 127.0.0.1 login first password 1\nmachine 127.0.0.1 login second password 2",
        b"macdef m\nmachine 127.0.0.1 login no password no\n\nmachine 127.0.0.1 password p login ci",
    ],
)
def test_netrc_is_read_as_curl_reads_it(tmp_path, monkeypatch, text):
    need_programs("curl")
    monkeypatch.setenv("NETRC", str(path := write(tmp_path, {"netrc": text + b"\n"}) / "netrc"))
    sent = []
    with keeping(lambda request: sent.append(request.headers["Authorization"])) as url:
        subprocess.run(["curl", "-s", "--netrc-file", path, url], check=True)
        Cache(remote=url).restore_value(KEY)
    assert sent[0] and set(sent[1:]) == {sent[0]}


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


@pytest.fixture
def download(cache, tmp_path):
    """Fetches a file from a server's `www` folder, with the client that `pkg fetch` uses."""
    data = os.urandom(600_000)
    write(tmp_path, {"www/file": data})
    return lambda url: cache.pool("p").add_url("n", f"{url}/file", hashlib.sha256(data).hexdigest())


def test_a_download_trusts_the_same_authorities_and_a_damaged_one_is_named(
    tls, download, machine, tmp_path, monkeypatch
):
    with pytest.raises(RemoteError, match="not trusted"):
        download(tls.url)
    (tmp_path / "bad.pem").write_text("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n")
    monkeypatch.setenv("CURL_CA_BUNDLE", str(tmp_path / "bad.pem"))
    assert "CURL_CA_BUNDLE names a file with a damaged" in machine(tls.url).restore_value(KEY).reason
    monkeypatch.setenv("CURL_CA_BUNDLE", str(tmp_path / "ca.pem"))
    assert download(tls.url)


@pytest.mark.parametrize("is_secure", [True, False], ids=["https proxy", "http proxy"])
def test_a_tls_remote_works_through_a_proxy_that_gets_its_own_password_alone(
    tls, download, machine, tmp_path, monkeypatch, is_secure
):
    """The `https://` proxy can read no request before TLS has started."""
    requested, data = [], os.urandom(600_000)

    def respond(request):
        requested.append(
            (request.command, request.headers["Proxy-Authorization"], request.headers["Authorization"])
        )
        request.tunnel()

    with serving(respond, tmp_path / "both.pem" if is_secure else None) as proxy:
        monkeypatch.setenv("https_proxy", proxy.replace("//", "//me:se?cret@"))
        reason = machine(tls.url).restore_value(KEY).reason
        assert (
            "not trusted" in reason and ("the proxy in https_proxy" in reason) == (not requested) == is_secure
        )
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        with machine(tls.url, remote_write=True, remote_token="token") as ci:
            ci.store_value(KEY, data)
        assert machine(tls.url).restore_value(KEY).value == data
        requested.clear()
        assert download(tls.url)
    assert requested == [("CONNECT", logins.basic(b"me:se?cret"), None)]


@pytest.mark.parametrize(
    ("variables", "is_proxied"),
    [
        ({"no_proxy": "127.0.0.1:1"}, True),
        ({"NO_PROXY": "127.0.0.1", "no_proxy": "elsewhere"}, True),
        ({"NO_PROXY": "elsewhere, {place}"}, False),
        ({"NO_PROXY": "elsewhere", "no_proxy": "127.0.0.0/8"}, False),
        ({"no_proxy": "*"}, False),
        ({"http_proxy": ""}, False),
    ],
    ids=str,
)
def test_a_login_goes_to_no_proxy_that_urllib_or_curl_would_bypass(
    remote_at, machine, monkeypatch, variables, is_proxied
):
    requested = set()
    with (
        keeping(lambda _: requested.add("server")) as url,
        keeping(lambda _: requested.add("proxy")) as proxy,
    ):
        for name, value in ({"HTTP_PROXY": proxy} | variables).items():
            monkeypatch.setenv(name, value.format(place=url.removeprefix("http://")))
        assert "no entry" in machine(remote_at(url)).restore_value(KEY).reason
    assert requested == {"proxy" if is_proxied else "server"}


@pytest.mark.parametrize(
    ("rule", "host"), [("::1", "::1"), ("[::1]:443", "::1"), ("*.test", "a.b.test"), ("x b.test.", "b.test")]
)
def test_no_proxy_takes_every_usual_spelling(monkeypatch, rule, host):
    monkeypatch.setenv("ALL_PROXY", "proxy:1")
    monkeypatch.setenv("no_proxy", rule)
    assert proxies.proxy_for("https", host, 443) == ("", "")
    assert proxies.proxy_for("https", "contest", 443) == ("all_proxy" if WINDOWS else "ALL_PROXY", "proxy:1")


def test_urllib_is_not_loaded_where_no_proxy_is_set(http):
    code = f"import sys, buildcache; buildcache.Cache(remote='{http}').restore_value('{KEY}')\n"
    assert python(code + "print('urllib.request' in sys.modules)").stdout == "False\n"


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

    def respond(request):
        seen.append(request.path)
        request.reply(status, f"<Error><Code>{code}</Code><Token>hunter2</Token></Error>".encode())

    with serving(respond) as url:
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


@pytest.mark.skipif(WINDOWS, reason="wsgidav refuses some concurrent uploads on Windows")
def test_a_first_push_to_webdav_makes_its_folders(tmp_path, machine, put):
    need_programs("wsgidav")
    with servers.wsgidav(tmp_path / "dav") as server:
        (tmp_path / "dav/team/cache").mkdir(parents=True)
        ci, keys = machine(f"{server.url}/team/cache"), [key(number) for number in range(40)]
        for each in keys:
            put(ci, each, {"a": each.encode()})
        pushed = ci.push()
        assert (pushed.entries, pushed.missed, pushed.error) == (40, {}, None), str(pushed.missed)
        assert machine(f"{server.url}/team/cache").prefetch(keys).entries == 40


def test_a_static_server_over_a_root_serves_its_pools(tmp_path, machine):
    need_programs("nginx")
    with Cache(tmp_path / "www") as origin:
        origin.pool("models").add("weights", write(tmp_path, {"weights": b"numbers"}) / "weights")
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", writable=False) as server:
        assert machine(server.url).pool("models").path("weights").read_bytes() == b"numbers"
