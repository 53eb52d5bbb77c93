"""Problems with certificates that are not anti-windup. Each module defines `problem`; copy one to start your own."""
