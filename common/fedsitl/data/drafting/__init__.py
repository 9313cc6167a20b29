"""First drafts of a study and a site file, from a look at the tables. Each guess is marked."""
