"""Running the code of a page of the manual, as its reader would."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt

from lgcpzoo.cli import main

# A block that cannot run here follows a line such as `<!-- not run: it needs a cluster -->`.
BLOCK = re.compile(r"(?ms)^(<!-- not run: [^\n]+ -->\n+)?```(python|sh)\n(.*?)^```")
# The commands of other pages name files that only their reader has.
TUTORIAL = "tutorial.md"


def steps(page, text):
    """The language and the code of each block that is to be run."""
    return [
        (language, code)
        for mark, language, code in BLOCK.findall(text)
        if not mark and (language == "python" or page == TUTORIAL)
    ]


def run_page(page, text):
    """Run the page's blocks in order, in the working directory."""
    names = {"__name__": "__main__"}
    for number, (language, code) in enumerate(steps(page, text), start=1):
        if language == "python":
            exec(compile(code, f"{page}, block {number}", "exec"), names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert (program, main(arguments)) == ("lgcpzoo", 0), line
        plt.close("all")
    if page == TUTORIAL:
        assert Path("report.html").exists()
        assert Path("results", "report.html").exists()
