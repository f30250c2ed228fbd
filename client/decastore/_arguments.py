"""The defaults and types that the arguments of several of the client's methods share."""

import os

DEFAULT_BUCKET = "default"

StrPath = str | os.PathLike[str]
