"""From a site's tables to its cohort: what each cell means, and all that is wrong with them."""
