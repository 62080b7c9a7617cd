"""Users' formulas: parsing them, and evaluating, bounding and searching them. It knows no PDE."""
