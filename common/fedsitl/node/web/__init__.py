"""What every request passes through, and the parts that both nodes' routes and pages share.

A request meets `monitoring`, `access` and `limits`, in that order, and then its route.
"""
