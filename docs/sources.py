"""A Markdown extension for links to files outside `docs/`, which a checkout has and the site lacks.

A line of sources becomes those scripts, folded. Any other such link becomes its text and its path.
"""

import re

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

_LINK = re.compile(r"\[([^]]*)\]\(\.\./([^)#]*)[^)]*\)")
_FOLDED = """
<details markdown><summary><code>{0}</code></summary>

```py
--8<-- "{0}"
```

</details>
"""


def _on_the_site(line: str) -> str:
    if line.startswith("**Source:**"):
        return "".join(_FOLDED.format(path) for _, path in _LINK.findall(line))
    return _LINK.sub(r"\1 in `\2`", line)


class _Links(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return "\n".join(map(_on_the_site, lines)).split("\n")


class _Sources(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_Links(md), "sources", priority=40)  # before the snippets


makeExtension = _Sources
