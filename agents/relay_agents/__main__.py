"""`python -m relay_agents` is the `relay-gym` command."""

from relay_agents.cli import main

if __name__ == "__main__":
    main()
