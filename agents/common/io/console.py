"""Printing to a stream whose encoding lacks some characters, as a redirected one on Windows does."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "tddp-spell"
_SPELLINGS = {
    **{"−": "-", "–": "-", "—": "-", "→": "->", "×": "x", "·": "*", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~"},
    **{"∞": "inf", "√": "sqrt", "‖": "|", "’": "'", "²": "^2", "³": "^3", "…": "..."},
}


def _in_ascii(character: str) -> str:
    """A symbol as it is typed, a Greek letter by its name, and anything else as an escape, which loses nothing."""
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if (name := unicodedata.name(character, "")).startswith("GREEK") and len(words := name.split()) == 4:
        return words[3].capitalize() if character.isupper() else words[3].lower()
    return character.encode("ascii", "backslashreplace").decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell)


def spell_out_unprintable() -> None:
    """From now on, standard output and error spell what they cannot encode. This is for commands, not libraries."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def say(text: str) -> None:
    """Print, whatever the encoding of standard output."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, _HANDLER).decode(encoding), flush=True)
