"""What the pages say and draw. The templates only lay it out."""
