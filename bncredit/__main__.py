from bncredit.cli._app import main

main()
