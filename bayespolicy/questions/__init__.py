"""What is asked: records that check themselves and save as JSON, and their arrays for one fit."""
