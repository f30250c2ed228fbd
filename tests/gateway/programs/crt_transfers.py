"""Puts a folder's files with AWS's CRT client, and gets them into another folder."""

import os
import sys
from pathlib import Path
from urllib.parse import quote, urlsplit

from awscrt.auth import AwsCredentialsProvider
from awscrt.http import HttpHeaders, HttpRequest
from awscrt.s3 import S3Client, S3RequestTlsMode, S3RequestType, create_default_s3_signing_config

bucket, source, copy = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
host = urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc
credentials = AwsCredentialsProvider.new_static(
    os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
)
client = S3Client(
    region="us-east-1",
    tls_mode=S3RequestTlsMode.DISABLED,
    throughput_target_gbps=10,  # The default, given so that the machine is not probed for one.
    signing_config=create_default_s3_signing_config(
        region="us-east-1", credential_provider=credentials
    ),
)


def transfer(method, key, headers, **file):
    request = HttpRequest(
        method, f"/{bucket}/{quote(key)}", HttpHeaders([("Host", host), *headers])
    )
    kind = S3RequestType[f"{method}_OBJECT"]
    client.make_request(type=kind, request=request, **file).finished_future.result()


for path in filter(Path.is_file, source.rglob("*")):
    key = path.relative_to(source).as_posix()
    transfer("PUT", key, [("Content-Length", str(path.stat().st_size))], send_filepath=str(path))
    (copy / key).parent.mkdir(parents=True, exist_ok=True)
    transfer("GET", key, [], recv_filepath=str(copy / key))
