"""Any text as LaTeX that pdflatex sets without packages, and the width that it takes."""

import re
import unicodedata

from unfolded.errors import warn

ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_SYMBOL_NAMES = """
    αalpha βbeta γgamma δdelta εepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi ρrho
    ςvarsigma σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma
    ΥUpsilon ΦPhi ΨPsi ΩOmega ∆Delta ≥geq ≤leq ≠neq ≈approx ≡equiv ∼sim ∝propto ≪ll ≫gg ±pm ∓mp
    ×times ÷div ·cdot ⋅cdot •bullet ∞infty ∈in ∑Sigma ∂partial ∇nabla √surd ‖Vert †dagger ‡ddagger
    →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ⊗otimes ⊕oplus
"""
SYMBOLS = {entry[0]: f"$\\{entry[1:]}$" for entry in _SYMBOL_NAMES.split()}
SYMBOLS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο‘’‐", "ABEZHIKMNOPTXo`'-", strict=True))
SYMBOLS |= {"−": "$-$", "°": r"$^\circ$", "–": "--", "—": "---", "“": "``", "”": "''", "⁄": "/"}
_LETTER_NAMES = "ßss øo ØO łl ŁL æae ÆAE œoe ŒOE ıi"
SYMBOLS |= {entry[0]: f"\\{entry[1:]}{{}}" for entry in _LETTER_NAMES.split()}
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))
SCRIPTS = {"<sub>": "_", "<super>": "^"}  # By Unicode's name for them.
LONGEST_RUN = 20  # A word of more characters, such as a path, may be broken.
BREAK = r"\allowbreak{}"
# Whole words such as 32x16 and 1e-3, which a paper sets as mathematics.
SIZE = re.compile(r"(\d{1,4})x(\d{1,4})([.,:;]?)", re.ASCII)
POWER = re.compile(r"(\d(?:\.\d{1,4})?e-\d{1,2})([.,:;]?)", re.ASCII)
ONE_TIMES = r"1 \cdot "

# In points, at least those of Computer Modern at 10 pt, which is wider than Times.
_WIDTHS = {2.8: "il.,:;!'`[]", 4.0: "fjrstI()-", 4.5: " ~cez", 5.0: "0123456789ago/*"}
_WIDTHS |= {5.6: "bdhknpquvxy", 7.9: "ABCDEFGHJKLNOPQRSTUVXYZw+=", 8.4: "m", 0.0: "${}^_"}
WIDTHS = {character: width for width, characters in _WIDTHS.items() for character in characters}
WIDTHS |= {r"\allowbreak": 0.0, r"\cdot": 7.3, r"\_": 5.0}
WIDEST_CHARACTER, WIDEST_COMMAND, MINUS = 10.3, 12.3, 7.8


def escaped(text: str) -> str:
    """A text as one line of LaTeX. A character that pdflatex lacks becomes its code: [U+4FE1]."""
    words = unicodedata.normalize("NFC", text).split()
    latex = " ".join(map(_word, words))
    if lacking := sorted(c for c in set("".join(words)) if _character(c) is None):
        warn(
            f"pdflatex lacks the characters {''.join(lacking)}, so the table has their codes. "
            "Use Latin or Greek letters in labels and paths."
        )
    # After the end of a row, LaTeX would take a leading [ or * for an argument.
    return "{}" + latex if latex.startswith(("[", "*")) else latex


def _word(word: str) -> str:
    if found := SIZE.fullmatch(word):
        return rf"${found[1]}{{\times}}{found[2]}${found[3]}"
    if found := POWER.fullmatch(word):
        return f"${number(found[1]).removeprefix(ONE_TIMES)}${found[2]}"
    pieces = [_character(c) or f"[U+{ord(c):04X}]" for c in word]
    pieces = [
        "-{}" if word[i : i + 2] == "--" else piece  # Two hyphens would make a dash.
        for i, piece in enumerate(pieces)
    ]
    is_long = len(word) > LONGEST_RUN or (not word.isascii() and width("".join(pieces)) > 100)
    return (BREAK if is_long else "").join(pieces)


def _character(character: str) -> str | None:
    if character.isascii():
        return character.translate(ESCAPES) if character.isprintable() else None
    if character in SYMBOLS:
        return SYMBOLS[character]
    plain = unicodedata.normalize("NFKD", character)
    if len(plain) == 2 and plain[0].isascii() and plain[0].isalpha() and plain[1] in ACCENTS:
        return f"\\{ACCENTS[plain[1]]}{{{plain[0]}}}"
    parts = [None] if plain == character else [_character(part) for part in plain]
    if None in parts:
        return None
    latex = "".join(map(str, parts))
    script = SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])
    return rf"${script}{{\mathrm{{{latex.replace('$', '')}}}}}$" if script else latex


def number(text: str) -> str:
    """A number as Python prints it, such as "-1.2e-05", as LaTeX's mathematics without the $."""
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


def width(latex: str) -> float:
    """An estimate from above of the width in points, in type of 10 pt."""
    total = 0.0
    for i, part in enumerate(re.split(r"(?<!\\)\$", latex)):
        is_math = i % 2
        for token in re.findall(r"\\[a-zA-Z]+|\\.|.", part.replace(" ", "") if is_math else part):
            unlisted = WIDEST_COMMAND if token.startswith("\\") else WIDEST_CHARACTER
            total += MINUS if is_math and token == "-" else WIDTHS.get(token, unlisted)
    return total
