from zonojax.command.cli import main

main()
