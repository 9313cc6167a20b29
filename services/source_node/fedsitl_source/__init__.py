"""The source node: fits its own patients and publishes releases, nothing else.

The `publisher` makes `releases`, which go to the `targets` that the center has joined. `node`
holds these parts, for the `api`, the `page` and the command line alike.
"""
