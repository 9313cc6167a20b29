"""Censored quantile regression at one center, exactly.

`path` is the way into the compiled `solver`, and `local_fit` chooses bases for it. `levels` says
how far a fit reaches, and needs no compiled code.
"""
