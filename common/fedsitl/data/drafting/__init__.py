"""`fedsitl init`: first drafts of a study and a site file, with each guess marked.

`survey` looks at the tables, `roles` guesses what each column is for, and `draft` writes the files.
"""
