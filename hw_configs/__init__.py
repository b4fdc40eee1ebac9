"""The validated configuration, its profiles and the limits of boards and regions."""
