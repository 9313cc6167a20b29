"""The `fedsitl` command. Commands import the library only once they run, so help is instant."""
