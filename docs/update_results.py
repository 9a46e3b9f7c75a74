"""Copy measured tables and plots into docs/results.md: python docs/update_results.py [FOLDER]

A table follows a comment that names its file. Whatever the folder does not hold is left as it is.
"""

import re
import shutil
import sys
from pathlib import Path

docs = Path(__file__).parent
page = docs / "results.md"
measured = Path(sys.argv[1] if len(sys.argv) > 1 else "results")


def fresh_table(old: re.Match[str]) -> str:
    source = measured / old["name"]
    if not source.exists():
        return old[0]
    print(f"updated {source.name}")
    return old["comment"] + source.read_text(encoding="utf-8")


text = page.read_text(encoding="utf-8")
text = re.sub(r"(?P<comment><!-- (?P<name>[\w-]+\.md) -->\n\n)(\|.*\n)*", fresh_table, text)
page.write_text(text, encoding="utf-8")
for name in re.findall(r"\]\(img/([\w-]+\.png)\)", text):
    if (measured / name).exists():
        shutil.copyfile(measured / name, docs / "img" / name)
        print(f"updated {name}")
