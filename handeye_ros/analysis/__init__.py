"""What a solution means: its error bars, its verdict, and the cause when robot and camera disagree."""
