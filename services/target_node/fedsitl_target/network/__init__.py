"""The source centers: inviting and registering them, and pulling and admitting their releases."""
