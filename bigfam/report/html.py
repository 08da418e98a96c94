"""Write a report as one self-contained HTML file: a Jinja template from assets/, its figures and the scripts."""

import base64
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
from jinja2.bccache import Bucket

from bigfam.kernels import jit
from bigfam.report.clouds import Points
from bigfam.report.figures import Figure
from bigfam.report.page_data import encode_figures
from bigfam.utils.warning_codes import RunWarning, Severity, by_importance
from bigfam.utils.words import plural

_ASSETS = Path(__file__).parent / "assets"


class _TemplateCache(jinja2.BytecodeCache):
    """Keeps the compiled templates in the kernels' cache folder. Compiling takes most of a small report's time.

    Jinja itself ignores an entry that came from another text of the template, or from another version of Python.
    """

    @staticmethod
    def _path(bucket: Bucket) -> Path:
        return jit.cache_folder() / f"template-{jinja2.__version__}-{bucket.key}"

    def load_bytecode(self, bucket: Bucket) -> None:
        bucket.bytecode_from_string(jit.read_cache(self._path(bucket)) or b"")

    def dump_bytecode(self, bucket: Bucket) -> None:
        jit.write_cache(self._path(bucket), bucket.bytecode_to_string())


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_ASSETS),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    bytecode_cache=_TemplateCache(),
)


def write_html(
    path: Path,
    template: str,
    figures: dict[str, Figure],
    samples: Points,
    warnings: Iterable[RunWarning],
    **template_values: Any,
) -> None:
    """Fill in a template and write it to `path`.

    `template` is a file name in assets/. The keys of `figures` are the names by which the template places them.
    `samples` are what the search box looks in. The `warnings` are listed by importance, and those of high severity
    before the main figure.

    Sample IDs and labels are the user's text, so the template escapes all values. As a second defence, the page's
    Content-Security-Policy forbids all requests, and allows only the one script whose SHA-256 hash is given here.
    """
    script = "".join((_ASSETS / name).read_text(encoding="utf-8") for name in ("plot.js", "search.js", "page.js"))
    severity_by_message = {warning.message: warning.severity for warning in by_importance(warnings)}
    page = _TEMPLATES.get_template(template).render(
        figures=figures,
        figure_data=encode_figures(figures, samples),
        urgent_warnings=[text for text, severity in severity_by_message.items() if severity == Severity.HIGH],
        other_warnings=[text for text, severity in severity_by_message.items() if severity != Severity.HIGH],
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        plural=plural,
        **template_values,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace", newline="\n")
