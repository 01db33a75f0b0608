from bncredit.cli import main

main()
