"""Units of power and energy in a header."""

from torchvolt.io.tables.cells import words

# unit: (reactive, MW or MVAr in one of it)
POWER = {
    prefix + base: (base == "var", factor)
    for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1.0))
    for base in ("w", "var")
}
ENERGY = {unit + "h": meaning for unit, meaning in POWER.items()}
RELATIVE = {"pu": 1.0, "percent": 0.01}


def unit_name(text: str) -> str | None:
    """The unit as the tables above spell it, if it is one."""
    name = "".join(words(text))
    return name if name in POWER | ENERGY | RELATIVE else None
