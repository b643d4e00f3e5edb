from mdpcli.cli import main

main()
