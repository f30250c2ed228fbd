"""Folders of files, and the objects under a prefix, as dictionaries of names and bytes."""


def plant(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def files_in(root):
    found = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in found}


async def keys_in(client, prefix="", bucket="default"):
    return [found.key async for found in client.list(prefix, bucket=bucket)]


async def objects_in(client, prefix="", bucket="default"):
    keys = await keys_in(client, prefix, bucket)
    return {key.removeprefix(prefix): await client.get(key, bucket=bucket) for key in keys}
