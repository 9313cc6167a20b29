"""The commands, a module for each group. They import the library only once they run."""
