"""Users' names in figures, in scripts that matplotlib's own font lacks."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_DEFAULT = "DejaVu Sans"
_fallbacks: set[str] = set()  # the families that any name has needed


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that has gone, or that FreeType cannot scale
        return frozenset()


@cache
def _family_with(character: str) -> str | None:
    """Return an installed font family that has the character, a sans-serif one if possible."""
    if character.isspace() or ord(character) in _characters(font_manager.findfont(_DEFAULT)):
        return _DEFAULT
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda f: ("Sans" not in f.name, f.name))
    for font in fonts:
        if "Last Resort" not in font.name and ord(character) in _characters(font.fname):
            _fallbacks.add(font.name)
            return font.name
    return None


def drawable(text: str) -> str:
    """Return the text with the code of each character that no font has, in place of a box."""
    return "".join(c if _family_with(c) else f"[{ord(c):X}]" for c in text)


def use_fallback_fonts(figure: Figure) -> None:
    """Give each text that went through `drawable` the fonts that it needs."""
    if not _fallbacks:
        return  # the search is slow, since it makes every tick
    for text in figure.findobj(Text):
        families = {_family_with(character) for character in text.get_text()} - {_DEFAULT}
        fallbacks = sorted(filter(None, families))
        if fallbacks:
            text.set_fontfamily([_DEFAULT, *fallbacks])
