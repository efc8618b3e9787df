from jaxfcf.cli import main

main()
