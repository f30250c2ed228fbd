"""Reads a multipart/form-data body: its fields, and then its file as a stream."""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager

from aiohttp import BodyPartReader, MultipartReader, web
from aiohttp.http import HttpProcessingError

from decastore_gateway.errors import S3Error
from decastore_gateway.payload import invite_body
from decastore_protocol.limits import KIB
from decastore_protocol.net.peers import WaitingForPeer

MAX_FIELDS = 200
MAX_FIELDS_BYTES = 64 * KIB
READ_BYTES = 256 * KIB


class Form:
    def __init__(
        self, reader: MultipartReader, fields: dict[str, str], file: BodyPartReader
    ) -> None:
        self._reader = reader
        self._file = file
        self.fields = fields
        """Those before the file, by their names in lower case. S3 ignores any that follow it."""
        self.file_name = (file.filename or "").replace("\\", "/").rpartition("/")[2]

    @classmethod
    async def read(cls, http: web.BaseRequest) -> "Form":
        if http.content_type != "multipart/form-data":
            raise S3Error("PreconditionFailed", "A POST to a bucket must be multipart/form-data.")
        await invite_body(http)
        fields: dict[str, str] = {}
        room_bytes = MAX_FIELDS_BYTES
        with _reading():
            reader = await http.multipart()
            while isinstance(part := await reader.next(), BodyPartReader):
                if (name := (part.name or "").lower()) == "file":
                    return cls(reader, fields, part)
                value = b""
                while not part.at_eof() and len(value) <= room_bytes:
                    value += await part.read_chunk()
                if (room_bytes := room_bytes - len(name) - len(value)) < 0 or len(
                    fields
                ) == MAX_FIELDS:
                    raise S3Error(
                        "MaxPostPreDataLengthExceeded", "The form's fields are too large."
                    )
                if name in fields:
                    raise S3Error("InvalidArgument", f"The form has the field {name[:80]} twice.")
                name.encode()
                fields[name] = value.decode()
        raise S3Error("InvalidArgument", "The form needs a field called file, after all others.")

    async def file(self) -> AsyncIterator[bytes]:
        """Yields the file's bytes, and raises at their end unless the form's boundary follows."""
        while not self._file.at_eof():
            with _reading():
                piece = await self._file.read_chunk(READ_BYTES)
            yield piece
        with _reading():
            await self._reader.next()


@contextmanager
def _reading() -> Iterator[None]:
    """aiohttp reports a bad form with any of these, including its assertions."""
    try:
        with WaitingForPeer():
            yield
    except (
        AssertionError,
        ConnectionError,
        HttpProcessingError,
        RuntimeError,
        ValueError,
        web.RequestPayloadError,
    ):
        raise S3Error("MalformedPOSTRequest", "The body is not a whole form in UTF-8.") from None
