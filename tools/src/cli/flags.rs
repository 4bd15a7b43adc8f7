//! The flags that come from the declarations of the passes and their options.

use chet_ir::{PassCall, parse_pipeline};
use chet_passes::{OPTIONS, Options, PASSES};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

/// One flag for each option of the compiler.
#[derive(Clone, Debug, Default)]
pub(super) struct OptionFlags {
    pub options: Options,
    /// Whether any was given, even with its default value.
    pub any: bool,
}

impl Args for OptionFlags {
    fn augment_args(command: Command) -> Command {
        command.args(OPTIONS.iter().map(|option| {
            let arg = Arg::new(option.name).long(option.name).help(option.doc.trim()).help_heading("Compiling");
            let arg =
                arg.value_parser(|text: &str| Options::default().set(option.name, text).map(|()| text.to_owned()));
            match option.value {
                "" => arg.action(ArgAction::Set).num_args(0).default_missing_value("true"),
                value => arg.value_name(value).allow_hyphen_values(true),
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for OptionFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for option in OPTIONS {
            if let Some(text) = matches.get_one::<String>(option.name) {
                self.any = true;
                let set = self.options.set(option.name, text);
                set.map_err(|why| clap::Error::raw(clap::error::ErrorKind::InvalidValue, why))?;
            }
        }
        Ok(())
    }
}

/// One flag for each pass, and `--pass-pipeline`: the calls, in the order of the command line.
#[derive(Clone, Debug, Default)]
pub(super) struct PassFlags(pub Vec<PassCall>);

const PIPELINE: &str = "pass-pipeline";

impl Args for PassFlags {
    fn augment_args(command: Command) -> Command {
        let flag = |name: &'static str| {
            let calls = |text: &str| parse_pipeline(text).map_err(|error| error.to_string());
            Arg::new(name).long(name).action(ArgAction::Append).value_parser(calls).help_heading("Passes")
        };
        let passes = PASSES.iter().map(|pass| {
            let words = pass.doc.split_whitespace().collect::<Vec<_>>().join(" ");
            let summary = words.split_inclusive(". ").next().unwrap_or_default().trim().to_owned();
            flag(pass.name).num_args(0).default_missing_value(pass.name).help(summary)
        });
        let pipeline = flag(PIPELINE).value_name("PIPELINE").help("Runs several passes, as in 'a,b{option=1}'.");
        command.arg(pipeline).args(passes)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for PassFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut placed = Vec::new();
        for name in PASSES.iter().map(|pass| pass.name).chain([PIPELINE]) {
            let calls = matches.get_many::<Vec<PassCall>>(name).into_iter().flatten();
            placed.extend(matches.indices_of(name).into_iter().flatten().zip(calls));
        }
        placed.sort_by_key(|(position, _)| *position);
        Ok(Self(placed.into_iter().flat_map(|(_, calls)| calls.clone()).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}
