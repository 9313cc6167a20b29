from fedsitl_cli.main import main

main()
