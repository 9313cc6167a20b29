def coded(result, code):
    """The result's warnings that have this code."""
    pairs = zip(result.warning_codes, result.warnings, strict=True)
    return [text for kind, text in pairs if kind == code]
