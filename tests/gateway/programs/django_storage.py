"""Saves a folder's files through django-storages, reads them back, and prints a link to one."""

import sys
from pathlib import Path

from django.conf import settings
from django.core.files import File
from django.core.files.storage import default_storage as storage

bucket, source = sys.argv[1], Path(sys.argv[2])
backend = {"BACKEND": "storages.backends.s3.S3Storage", "OPTIONS": {"bucket_name": bucket}}
settings.configure(STORAGES={"default": backend})

for path in filter(Path.is_file, source.rglob("*")):
    with path.open("rb") as file:
        name = storage.save(path.relative_to(source).as_posix(), File(file))
    with storage.open(name) as stored:
        assert stored.read() == path.read_bytes()
    assert storage.size(name) == path.stat().st_size
with storage.open("deep/written", "wb") as written:
    written.write(b"v")
assert storage.listdir("deep") == (["er"], ["written"])
storage.delete("deep/written")
assert not storage.exists("deep/written")
print(storage.url("a b+c"))
