import pathlib
import pkgutil
import re

import pytest

import jaxsample as js

ROOT = pathlib.Path(__file__).parent.parent
PAGES = {
    path.name: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLES = {
    name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in PAGES.items()
}


@pytest.mark.lenient
@pytest.mark.parametrize("page", [name for name in PAGES if EXAMPLES[name]])
def test_the_examples_of_a_page_print_what_their_comments_say(page, capsys):
    code = "\n".join(EXAMPLES[page])
    exec(compile(code, page, "exec"), {"__name__": "example"})
    printed = iter(capsys.readouterr().out.splitlines())
    for claim in re.findall(r"print\(.*\)  # (.*)", code):
        assert claim in printed, claim  # in order, since `in` uses up the lines before it


def test_every_status_and_public_name_is_documented():
    assert all(f"`{status.name}`" in PAGES["statuses.md"] for status in js.Status if status)
    assert all(f".{name}\n" in PAGES["reference.md"] for name in js.__all__)


def test_every_path_in_the_reference_can_be_imported():
    paths = re.findall(r"^::: (\S+)", PAGES["reference.md"], re.MULTILINE)
    assert len(paths) > 60
    assert all(map(pkgutil.resolve_name, paths))
