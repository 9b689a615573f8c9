"""What a solution turns into for people and other programs: figures and exports."""
