"""The one place where a failure becomes a message and an exit code."""

import errno
import os
import signal
from contextlib import suppress

import click

from decastore_cli import output, streams
from decastore_coding.errors import InvalidCode
from decastore_protocol import errors
from decastore_protocol.net.shortages import LocalShortage

FAILED, USAGE, NOT_FOUND, UNDECODABLE, UNREACHABLE = 1, 2, 3, 4, 5

_EXIT_CODES = (
    (errors.InvalidRequest, USAGE),
    (errors.NotFound, NOT_FOUND),
    (errors.DataUnavailable, UNDECODABLE),
    (errors.Unreachable, UNREACHABLE),
    (errors.AccessDenied, UNREACHABLE),
)
_REMEDIES = {
    errno.ENOSPC: "Free some space, and run the command again.",
    errno.EDQUOT: "Free some space, and run the command again.",
    errno.ENOENT: "Check the path.",
    errno.EACCES: "Check its permissions.",
    errno.EMFILE: "Raise the limit with ulimit -n.",
}


def describe(error: BaseException) -> tuple[int, str, str]:
    """Returns an error's exit code, JSON name and message. An unexpected error is raised again."""
    match error:
        case errors.DecastoreError():
            codes = (code for kind, code in _EXIT_CODES if isinstance(error, kind))
            return next(codes, FAILED), error.code, str(error)
        case InvalidCode():
            return USAGE, errors.InvalidRequest.code, str(error)
        case click.UsageError():
            command = error.ctx.command_path if error.ctx else "decastore"
            return USAGE, "usage", f"{error.format_message()}\nSee: {command} --help"
        case KeyboardInterrupt():
            return 128 + signal.SIGINT, "interrupted", "Interrupted."
        case LocalShortage():
            return FAILED, "local-shortage", str(error.strerror)
        case OSError():
            where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
            cause = str(error.strerror or error).removesuffix(".")
            message = f"{where}{cause}. {_REMEDIES.get(error.errno or 0, '')}"
            missing = isinstance(error, FileNotFoundError)
            return NOT_FOUND if missing else FAILED, "local-file", message.strip()
    raise error


def report(error: BaseException) -> int:
    """Prints an error, and returns the exit code for it."""
    if isinstance(error, SystemExit) and isinstance(error.__context__, BrokenPipeError):
        error = error.__context__  # This is how rich reports a closed pipe.
    if isinstance(error, click.exceptions.NoArgsIsHelpError) and not output.mode.json:
        error.show()
        return USAGE
    if isinstance(error, BrokenPipeError):  # The reader, such as `head`, has closed the pipe.
        exit_code = 128 + signal.SIGPIPE
    else:
        exit_code, name, message = describe(error)
        with suppress(OSError):
            output.warn(message)
            if output.mode.json and not output.mode.document_begun:
                output.result({"error": name, "message": message}, "")
    streams.flush_or_discard()
    return exit_code
