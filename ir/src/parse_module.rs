//! Reads a module.

use std::path::Path;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::parse_attr::AttrReader;
use crate::weights::{WeightsFile, WeightsReader};
use crate::{Attrs, Diagnostic, Dialect, FORMAT_VERSION, Loc, Module, Op, Parser, Record, Result, Source, Span};
use crate::{Noted, Token, Value, ensure};

impl<D: Dialect> Module<D> {
    /// Reads and verifies a module. Its weights file, if it names one, must be in `folder`.
    pub fn parse(source: Source, folder: Option<&Path>) -> Result<Self> {
        let mut module = Self::parse_unverified(source, folder)?;
        module.infer_and_verify()?;
        Ok(module)
    }

    /// Reads a module's syntax alone. Nothing may rely on it before [`Module::infer_and_verify`].
    pub fn parse_unverified(source: Source, folder: Option<&Path>) -> Result<Self> {
        let source = Arc::new(source);
        let mut reader = Reader {
            parser: Parser::new(source.text()),
            attrs: AttrReader::default(),
            module: Self::default(),
            names: Names::default(),
            layer: None,
        };
        reader.module.source = Some(source.clone());
        reader.file(folder).map_err(|error| error.in_source(Some(&source)))?;
        Ok(reader.module)
    }
}

/// The values by name. Printed programs count theirs up from `%0`, and those skip the hashing.
#[derive(Default)]
struct Names<'a> {
    counted: Vec<Value>,
    other: FxHashMap<&'a str, Value>,
}

impl<'a> Names<'a> {
    fn number(name: &str) -> Option<usize> {
        name[1..].parse().ok().filter(|_| name == "%0" || !name.starts_with("%0"))
    }

    fn get(&self, name: &str) -> Option<Value> {
        Self::number(name).and_then(|number| self.counted.get(number)).or_else(|| self.other.get(name)).copied()
    }

    fn insert(&mut self, name: &'a str, value: Value) {
        if Self::number(name) == Some(self.counted.len()) {
            self.counted.push(value);
        } else {
            self.other.insert(name, value);
        }
    }
}

struct Reader<'a, D: Dialect> {
    parser: Parser<'a>,
    attrs: AttrReader,
    module: Module<D>,
    names: Names<'a>,
    /// The last layer name, which a run of ops shares.
    layer: Option<Arc<str>>,
}

fn whole<R: Record>(mut attrs: Attrs, span: Span) -> Result<R> {
    let record = R::take(&mut attrs).and_then(|record| attrs.finish().map(|()| record));
    record.map_err(|why| Diagnostic::new(why).at_span(span))
}

impl<'a, D: Dialect> Reader<'a, D> {
    fn file(&mut self, folder: Option<&Path>) -> Result<()> {
        self.module.header_span = Some(self.parser.span());
        let wrapped = self.parser.eat("module");
        if wrapped {
            self.header(folder)?;
            self.parser.expect("{")?;
        }
        self.function()?;
        if wrapped {
            self.parser.expect("}")?;
        }
        self.parser.token(Token::End, "the end of the file").map(drop)
    }

    /// Reads `version 1 weights {...} attributes {...}`. The version comes first, so that any release can refuse a later one.
    fn header(&mut self, folder: Option<&Path>) -> Result<()> {
        let span = self.parser.span();
        if self.parser.eat("version") {
            let version: i64 = self.parser.integer("a version number")?;
            if !(1..=FORMAT_VERSION).contains(&version) {
                let message =
                    format!("this file has format version {version}, and the newest known is {FORMAT_VERSION}");
                return Err(Diagnostic::new(message).at_span(span).help("upgrade CHET"));
            }
        }
        let span = self.parser.span();
        if self.parser.eat("weights") {
            let file: WeightsFile = whole(self.attrs.optional_dict(&mut self.parser)?, span)?;
            self.attrs.weights = Some(WeightsReader::open(&file, folder).map_err(|error| error.at_span(span))?);
            self.module.weights_path = folder.map(|folder| folder.join(&file.file));
        }
        let span = self.parser.span();
        if self.parser.eat("attributes") {
            self.module.header = whole(self.attrs.optional_dict(&mut self.parser)?, span)?;
        }
        Ok(())
    }

    fn function(&mut self) -> Result<()> {
        self.parser.expect("func")?;
        self.parser.token(Token::Symbol, "the function's name, such as `@main`")?;
        self.parser.expect("(")?;
        while !self.parser.eat(")") {
            let name = self.name("an argument such as `%x`, or `)`")?;
            self.parser.expect(":")?;
            let ty = D::parse_type(&mut self.parser)?;
            let arg = (self.define(name, ty)?, self.port()?);
            self.module.args.push(arg);
            if !self.parser.eat(",") && self.parser.text() != ")" {
                return Err(self.parser.expected("`,` or `)`"));
            }
        }
        self.parser.expect("{")?;
        while !self.parser.eat("return") {
            self.op()?;
        }
        loop {
            let result = (self.operand()?, self.port()?);
            self.module.results.push(result);
            if !self.parser.eat(",") {
                return self.parser.expect("}");
            }
        }
    }

    fn port(&mut self) -> Result<D::Port> {
        let start = self.parser.span();
        let attrs = self.attrs.optional_dict(&mut self.parser)?;
        whole(attrs, self.parser.span_from(start))
    }

    fn name(&mut self, what: &str) -> Result<(&'a str, Span)> {
        let span = self.parser.span();
        Ok((self.parser.token(Token::Value, what)?, span))
    }

    fn define(&mut self, (name, span): (&'a str, Span), ty: D::Type) -> Result<Value> {
        if self.names.get(name).is_some() {
            return Err(Diagnostic::new(format!("{name} is defined twice")).at_span(span).help("give it a new name"));
        }
        let value = self.module.new_value(ty, Some(span));
        self.names.insert(name, value);
        Ok(value)
    }

    fn operand(&mut self) -> Result<Value> {
        let (name, span) = self.name("a value such as `%x`")?;
        let undefined = || Diagnostic::new(format!("{name} is not defined")).at_span(span);
        self.names.get(name).ok_or_else(|| undefined().help("define each value on a line above its uses"))
    }

    /// Reads `item, item, ...`: at least one.
    fn several<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<SmallVec<[T; 4]>> {
        let mut items = SmallVec::new();
        items.push(item(self)?);
        while self.parser.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn op(&mut self) -> Result<()> {
        let mut names = SmallVec::new();
        if self.parser.peek() == Token::Value {
            names = self.several(|reader| reader.name("a result's name"))?;
            self.parser.expect("=")?;
        }
        let span = self.parser.span();
        let name = self.parser.token(Token::Word, "an op or `return`")?;
        // An op without operands ends at its line: a value on the next is the next op's result.
        let has_operands = self.parser.peek() == Token::Value && !self.on_new_line(span);
        let operands = if has_operands { self.several(Self::operand)? } else { SmallVec::new() };
        let mut attrs = self.attrs.optional_dict(&mut self.parser)?;
        let kind = D::read_op(name, &mut attrs).map_err(|error| error.at_span(span))?;
        let notes = Noted::new(whole(attrs, span)?);
        let types = self.result_types(names.len()).map_err(|error| error.at_span(span))?;
        let layer = self.layer()?;
        let mut types = types.into_iter();
        let results = names.into_iter().map(|name| self.define(name, types.next().unwrap_or_default()));
        let results = results.collect::<Result<_>>()?;
        self.module.ops.push(Op { kind, operands, results, notes, loc: Loc { span: Some(span), layer } });
        Ok(())
    }

    fn on_new_line(&self, last: Span) -> bool {
        let gap = Span { start: last.end, end: self.parser.span().start };
        self.module.source.as_ref().is_some_and(|source| source.slice(gap).contains('\n'))
    }

    fn result_types(&mut self, count: usize) -> Result<SmallVec<[D::Type; 4]>> {
        if !self.parser.eat(":") {
            return Ok(SmallVec::new());
        }
        let types = self.several(|reader| D::parse_type(&mut reader.parser))?;
        ensure!(types.len() == count, "{count} results are given {} types", types.len());
        Ok(types)
    }

    fn layer(&mut self) -> Result<Option<Arc<str>>> {
        if !self.parser.eat("loc") {
            return Ok(None);
        }
        self.parser.expect("(")?;
        let name = self.parser.string()?;
        self.parser.expect(")")?;
        if self.layer.as_deref() != Some(&name) {
            self.layer = Some(name.into());
        }
        Ok(self.layer.clone())
    }
}
