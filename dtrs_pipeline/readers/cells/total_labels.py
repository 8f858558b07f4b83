"""The words by which a report marks a total, as patterns."""

TOTAL = (
    r"(?:grand |sub ?-?|eind|sous-)?tota+l(?:e|es|s|t)?(?: g[eé]n[eé]ral| geral| complessivo)?"
    r"|sum|summe|zwischensumme|gesamt(?:ergebnis|summe)?|ergebnis|overall result|razem|итого"
)
NAMES_A_TOTAL = rf"(?i)^\W*(?:{TOTAL})\b|\b(?:{TOTAL})\W*$"
