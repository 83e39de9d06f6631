//! What the heading of a CSV column means.

#[derive(Clone, Copy, PartialEq)]
pub enum Column {
    Email,
    /// Entra's sign-in name, which is the address of a user who has no other.
    PrincipalName,
    Username,
    Name,
    FirstName,
    LastName,
    Groups,
    Password,
    PasswordHash,
    /// Google's name for the kind of hash that is in `password`.
    HashFunction,
    /// "Yes" means disabled.
    Disabled,
    /// "No" means disabled.
    Enabled,
    /// "Active", "Suspended" and the like.
    Status,
    NewStatus,
    Ignored,
    /// Unknown, and it may decide who gets in.
    Doubtful,
    /// It has no heading.
    Unnamed,
}

/// In lower case, without spaces or punctuation.
#[rustfmt::skip]
const HEADINGS: &[(&str, Column)] = &[
    ("email emailaddress mail primaryemail", Column::Email),
    ("userprincipalname", Column::PrincipalName),
    ("username login", Column::Username),
    ("name displayname fullname", Column::Name),
    ("firstname givenname", Column::FirstName),
    ("lastname surname familyname", Column::LastName),
    ("groups group", Column::Groups),
    ("password initialpassword", Column::Password),
    ("passwordhash", Column::PasswordHash),
    ("passwordhashfunction", Column::HashFunction),
    ("disabled suspended blocked blocksignin", Column::Disabled),
    ("enabled active accountenabled", Column::Enabled),
    ("status", Column::Status),
    ("newstatus", Column::NewStatus),
    // These columns of Google's and Entra's exports would otherwise be doubtful.
    ("changepasswordatnextsignin agegroup legalagegroupclassification invitationstate externaluserstate \
      externaluserstatechangedatetime stateorprovince passwordpolicies lastpasswordchangedatetime onpremisessyncenabled", Column::Ignored),
];

/// Parts of the words for groups, passwords and disabled accounts, in the usual languages.
const DOUBTFUL: &str = "group grup groep role roll team member admin permis access \
    pass pwd hash secret kennwort wachtwoord contrase senha \
    disab enab suspend lock activ aktiv actif status statu state estado delet archiv expir terminat banned sperr valid \
    control allow signin login logon revok remov provision bloq habilit actief credential";

impl Column {
    /// `is_entra` says whether the file is Entra's, where `state` is part of the postal address.
    pub fn of(heading: &str, is_entra: bool) -> Self {
        let heading = heading.trim().to_lowercase();
        // Google and Entra add notes, as in `Block sign in (Yes/No) [accountEnabled] Required`.
        let (title, note) = heading.split_at(heading.find(['[', '(']).unwrap_or(heading.len()));
        let key = if note.starts_with("[userprincipalname]") { "userprincipalname" } else { title };
        let key: String = key.chars().filter(|c| c.is_alphanumeric()).collect();
        let known =
            HEADINGS.iter().find(|(names, _)| names.split_whitespace().any(|name| name == key));
        match known.map(|(_, column)| *column) {
            // A note such as `(SHA-1)` changes what the column holds.
            Some(Self::Password)
                if !["", "[required]", "[passwordprofile] required"].contains(&note) =>
            {
                return Self::Doubtful;
            }
            Some(column) => return column,
            None => {}
        }
        let words = format!("{key} {note}").replace("enroll", "");
        let is_misspelled = |word: &&str| strsim::damerau_levenshtein(&key, word) <= 2;
        if heading.is_empty() {
            Self::Unnamed
        } else if note == "[read only]" && key.ends_with("limitstatus")
            || is_entra && key == "state"
            || key.starts_with("lastsignin")
            || key.starts_with("lastlog")
        {
            Self::Ignored
        } else if !key.is_ascii()
            || ["pw", "rol"].contains(&key.as_str())
            || DOUBTFUL.split_whitespace().any(|part| words.contains(part))
            || ["password", "groups", "disabled"].iter().any(is_misspelled)
        {
            Self::Doubtful
        } else {
            Self::Ignored
        }
    }

    pub fn is_login(self) -> bool {
        matches!(self, Self::Email | Self::PrincipalName | Self::Username)
    }

    pub fn is_read(self) -> bool {
        !matches!(self, Self::Ignored | Self::Doubtful | Self::Unnamed)
    }
}
