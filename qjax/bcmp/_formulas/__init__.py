"""The closed forms of Liu and Nain (1991), which `bcmp.formulas` makes public."""
