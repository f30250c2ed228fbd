"""The nginx configuration in docs/s3.md and the commands in docs/web.md work as written."""

import os
import re
import shutil
import ssl
import subprocess
import sys
import urllib.request
from io import BytesIO
from pathlib import Path
from urllib.error import HTTPError

import pytest
import trustme

from decastore_deploy.ports import free_ports, is_listening
from decastore_protocol.limits import MIB
from tests.support.processes import wait_until
from tests.support.s3 import environment, new_bucket, read, s3_client, variables

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def fetch(url, ca=None, **request):
    """Returns the status, headers and body."""
    tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls)
    try:
        reply = opener.open(urllib.request.Request(url, **request), timeout=30)
    except HTTPError as error:
        reply = error
    with reply:
        return reply.status, reply.headers, reply.read()


@pytest.fixture(scope="module")
def nginx(store, tmp_path_factory):
    """The URL, and the authority's certificate. Only addresses and paths differ from the page."""
    if not shutil.which("nginx"):
        pytest.skip("nginx is not installed")
    folder, authority, [port] = tmp_path_factory.mktemp("nginx"), trustme.CA(), free_ports(1)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(folder / "s3.example.pem")
    issued.private_key_pem.write_to_path(folder / "s3.example.key")
    [written] = blocks("s3.md", "nginx")
    site = (
        written.replace("127.0.0.1:7399", variables(store)["AWS_ENDPOINT_URL"].split("//")[1])
        .replace("listen 443", f"listen 127.0.0.1:{port}")
        .replace("/etc/ssl", str(folder))
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid pid; error_log stderr; events {}\n"
        f"http {{ access_log off; {paths}\n{site}}}"
    )
    with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf"]) as server:
        try:
            wait_until(lambda: is_listening(port))
            yield f"https://127.0.0.1:{port}", str(folder / "ca.pem")
        finally:
            server.terminate()


@pytest.mark.parametrize("signature", ["s3", "s3v4"])
@pytest.mark.parametrize("key", ["a//b", "c++ 100%", "x/../é?#&"])
def test_odd_keys_and_their_links_pass_nginx(store, nginx, key, signature):
    url, ca = nginx
    s3 = s3_client(store, url=url, verify=ca, signature_version=signature)
    bucket = new_bucket(s3)
    s3.put_object(Bucket=bucket, Key=key, Body=b"hello")
    link = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key})
    assert fetch(link, ca)[::2] == (200, b"hello")


def test_large_bodies_and_metadata_pass_nginx(store, nginx):
    url, ca = nginx
    s3, data, metadata = (
        s3_client(store, url=url, verify=ca),
        os.urandom(9 * MIB),
        {"a_b": "x" * 8000},
    )
    bucket = new_bucket(s3)
    s3.upload_fileobj(BytesIO(data), bucket, "parts", {"Metadata": metadata})
    assert read(s3, bucket, "parts") == data
    assert s3.head_object(Bucket=bucket, Key="parts")["Metadata"] == metadata


def test_the_commands_for_web_applications_do_what_the_page_says(store, tmp_path):
    s3, url = s3_client(store), variables(store)["AWS_ENDPOINT_URL"] + "/photos"
    s3.create_bucket(Bucket="photos")
    s3.put_object(Bucket="photos", Key="public/a", Body=b"hello")
    (tmp_path / "logo.png").write_bytes(b"logo")
    env = environment(store, tmp_path)
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    if not shutil.which("aws", path=env["PATH"]):
        pytest.skip("aws is not installed")
    script = "".join(blocks("web.md", "sh"))
    subprocess.run(["sh", "-ec", script], env=env, cwd=tmp_path, check=True)

    status, headers, body = fetch(f"{url}/public/a", headers={"Origin": "https://app.example"})
    assert (status, body) == (200, b"hello")
    assert headers["Access-Control-Allow-Origin"] == "https://app.example"
    assert fetch(f"{url}?prefix=public/")[0] == 200
    assert fetch(url)[0] == 403
    assert fetch(f"{url}/logo.png")[0] == 403
