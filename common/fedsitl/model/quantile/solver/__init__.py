"""An exact dual simplex for the censored quantile path, compiled with numba.

With case weights w, design rows x, log times y and accumulated hazards u, one level minimises

    Σ_events w_i (x_i·γ − y_i)⁺ − (Σ_all w_i u_i x_i)·γ.

The optimum is a *vertex*: a plane through as many events as there are coefficients. Every other
event has a *side*, above or below the plane. The *excess* is Σ_all w u x − Σ_below w x. Written in
terms of the vertex's own rows it gives each of them a *share*, and the vertex is optimal when each
share lies between zero and that event's weight. Otherwise the worst one leaves, and the plane tilts
along an edge, past as many events as lower the objective, until it meets the one that enters.
Each level starts from the vertex of the level before.
"""
