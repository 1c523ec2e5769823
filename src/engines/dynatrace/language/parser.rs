use std::fmt;

use super::{is_attribute, is_name_character, is_permission, is_unquotable};
use crate::api::{Effect, Operator, Rule, RuleCondition};

/// Both count from 1. A column is a character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{at}: {message}")]
pub struct SyntaxError {
    pub at: Position,
    pub message: String,
}

type Parsed<T> = Result<T, SyntaxError>;

/// Each statement, with where it starts. Keywords may be in any case, and the last `;` may be missing.
pub fn parse(text: &str) -> Parsed<Vec<(Position, Rule)>> {
    each(text, Parser::statement)
}

/// Each condition of a boundary, with where it starts.
pub fn parse_boundary(text: &str) -> Parsed<Vec<(Position, RuleCondition)>> {
    each(text, Parser::boundary_line)
}

fn each<'a, T>(text: &'a str, item: fn(&mut Parser<'a>) -> Parsed<T>) -> Parsed<Vec<(Position, T)>> {
    let mut parser = Parser { rest: text.trim_start_matches('\u{feff}'), at: Position { line: 1, column: 1 } };
    let mut items = Vec::new();
    parser.advance(0);
    while !parser.rest.is_empty() {
        items.push((parser.at, item(&mut parser)?));
    }
    Ok(items)
}

/// Outside a string, `rest` always starts at a token.
struct Parser<'a> {
    rest: &'a str,
    at: Position,
}

impl<'a> Parser<'a> {
    fn statement(&mut self) -> Parsed<Rule> {
        let effect = match () {
            () if self.keyword("ALLOW") => None,
            () if self.keyword("DENY") => Some(Effect::Deny),
            () => return Err(self.expected("ALLOW or DENY")),
        };
        let permission = |parser: &mut Self| parser.name(is_permission, "a permission like automation:workflows:read");
        let permissions = self.separated(permission, |parser| parser.symbol(","))?;
        let (conditions, may_follow) = match self.keyword("WHERE") {
            true if self.keyword("null") => (Vec::new(), "`;`"),
            true => (self.separated(Self::condition, |parser| parser.keyword("AND"))?, "AND or `;`"),
            false => (Vec::new(), "`,`, WHERE or `;`"),
        };
        if !self.symbol(";") && !self.rest.is_empty() {
            return Err(self.expected(may_follow));
        }
        Ok(Rule { permissions, effect, conditions, depth: None })
    }

    fn boundary_line(&mut self) -> Parsed<RuleCondition> {
        let condition = self.condition()?;
        if !self.symbol(";") && !self.rest.is_empty() {
            return Err(self.expected("`;`, which ends each condition of a boundary"));
        }
        Ok(condition)
    }

    fn condition(&mut self) -> Parsed<RuleCondition> {
        let key = self.name(is_attribute, "an attribute like automation:workflow-type")?;
        let operator = self.operator()?;
        if !operator.takes_list() {
            return Ok(RuleCondition { key, operator, values: vec![self.string()?] });
        }
        if !self.symbol("(") {
            return Err(self.expected("`(`"));
        }
        let values = self.separated(Self::string, |parser| parser.symbol(","))?;
        if !self.symbol(")") {
            return Err(self.expected("`,` or `)`"));
        }
        Ok(RuleCondition { key, operator, values })
    }

    fn operator(&mut self) -> Parsed<Operator> {
        let negated = self.keyword("NOT");
        Ok(match negated {
            true if self.keyword("IN") => Operator::NotIn,
            true if self.keyword("startsWith") => Operator::NotStartsWith,
            true => return Err(self.expected("IN or startsWith")),
            false if self.symbol("=") => Operator::Equals,
            false if self.symbol("!=") => Operator::NotEquals,
            false if self.symbol("<") => Operator::LessThan,
            false if self.symbol(">") => Operator::GreaterThan,
            false if self.keyword("IN") => Operator::In,
            false if self.keyword("startsWith") => Operator::StartsWith,
            false if self.keyword("MATCH") => Operator::Match,
            false => return Err(self.expected("=, !=, <, >, IN, NOT IN, startsWith, NOT startsWith or MATCH")),
        })
    }

    fn string(&mut self) -> Parsed<String> {
        let quote = self.rest.chars().next().filter(|c| matches!(c, '"' | '\''));
        let (quote, start) = (quote.ok_or_else(|| self.expected("a string in quotes"))?, self.at);
        self.take(1);
        let value = self.take(self.rest.find(is_unquotable).unwrap_or(self.rest.len()));
        match self.rest.chars().next() {
            Some(end) if end == quote => {
                self.advance(1);
                Ok(value.to_owned())
            }
            None | Some('\n' | '\r') => Err(SyntaxError { at: start, message: "this string is not closed".to_owned() }),
            Some(c) => Err(SyntaxError { at: self.at, message: format!("a string cannot hold {c:?}") }),
        }
    }

    fn separated<T>(&mut self, item: fn(&mut Self) -> Parsed<T>, separator: fn(&mut Self) -> bool) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while separator(self) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn name(&mut self, is_valid: fn(&str) -> bool, what: &str) -> Parsed<String> {
        let word = self.word();
        if !is_valid(word) {
            return Err(self.expected(what));
        }
        self.advance(word.len());
        Ok(word.to_owned())
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        self.word().eq_ignore_ascii_case(keyword).then(|| self.advance(keyword.len())).is_some()
    }

    fn symbol(&mut self, symbol: &str) -> bool {
        self.rest.starts_with(symbol).then(|| self.advance(symbol.len())).is_some()
    }

    fn word(&self) -> &'a str {
        &self.rest[..self.rest.find(|c| !is_name_character(c)).unwrap_or(self.rest.len())]
    }

    /// Moves past a token, and the space and comments after it.
    fn advance(&mut self, bytes: usize) {
        self.take(bytes);
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            if !self.rest.starts_with("//") {
                return;
            }
            self.take(self.rest.find(['\n', '\r']).unwrap_or(self.rest.len()));
        }
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        for c in taken.chars() {
            let Position { line, column } = self.at;
            self.at =
                if c == '\n' { Position { line: line + 1, column: 1 } } else { Position { line, column: column + 1 } };
        }
        self.rest = rest;
        taken
    }

    fn expected(&self, what: &str) -> SyntaxError {
        const MAX_QUOTE_LENGTH: usize = 60;
        let found = match (self.word(), self.rest.chars().next()) {
            (_, None) => "the end".to_owned(),
            ("", Some(c)) => format!("`{}`", c.escape_debug()),
            (word, _) => format!("`{}`", &word[..word.len().min(MAX_QUOTE_LENGTH)]),
        };
        SyntaxError { at: self.at, message: format!("expected {what}, found {found}") }
    }
}
