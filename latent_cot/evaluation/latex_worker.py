"""The process behind `latex.py`: reads `[answer, reference, search]` lines, and writes `true` or `false` for each."""

import json
import re
import sys


def main() -> None:
    """Answer until the input ends."""
    from math_verify import LatexExtractionConfig, parse, verify

    def read(text: str, search: bool = False) -> list:
        # Only the LaTeX grammar: the parser for plain expressions goes through `eval`.
        bare = re.sub(r"(?<!\\)\$|\\[()\[\]]", "", text).strip().removesuffix(".")
        config = [LatexExtractionConfig(boxed_match_priority=0)]
        return parse(text if search else f"\\boxed{{{bare}}}", config, extraction_mode="first_match", parsing_timeout=0)

    def compare(given: str, reference: str, search: bool = False) -> bool:
        return bool(verify(read(reference), read(given, search), timeout_seconds=None))

    # The first parse builds the grammar, which should not count against an answer's time.
    print(json.dumps(compare("0.5", "\\frac{1}{2}")), flush=True)
    for line in sys.stdin:
        print(json.dumps(compare(*json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
