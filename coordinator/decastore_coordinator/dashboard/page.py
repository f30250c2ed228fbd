"""The page itself. It holds no data, and its policy lets it load nothing from elsewhere."""

import base64
import hashlib
from functools import cache
from importlib.resources import files

from decastore_protocol.net.routes import Response


@cache
def page(*, signed_in: bool) -> Response:
    """Returns the page. A visitor who is not signed in gets status 401, and it asks for a token."""
    html, style, script = (
        files(__package__).joinpath(f"page.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    )
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f"<script>{script}</script>")
    policy = (
        f"default-src 'none'; style-src {_source(style)}; script-src {_source(script)}; "
        "connect-src 'self'; img-src data:; form-action 'none'; base-uri 'none'; "
        "frame-ancestors 'none'"
    )
    headers = {
        "Content-Security-Policy": policy,
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-store",
        **({} if signed_in else {"WWW-Authenticate": "Bearer"}),
    }
    return Response([html.encode()], "text/html; charset=utf-8", 200 if signed_in else 401, headers)


def _source(inline: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(inline.encode()).digest()).decode()}'"
