"""What several test files share: small problems, and second routes to their answers."""
