"""From patients to a design matrix, and from coefficients back to functions.

A `sample` holds scalars and `trajectories`, which a `mixed_model` corrects for measurement error.
`coefficients` lays them out on `splines`. `wild_values` finds and bounds slips in the records.
"""
