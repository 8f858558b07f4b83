"""The paper's competitors, BPTF and REM."""
