"""Units of power in a header."""

# unit: (reactive, MW or MVAr in one of it)
POWER = {
    prefix + base: (base == "var", factor)
    for prefix, factor in (("", 1e-6), ("k", 1e-3), ("m", 1.0))
    for base in ("w", "var")
}
