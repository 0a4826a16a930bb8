from zonojax.cli import main

main()
